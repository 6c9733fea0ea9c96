"""The genotyped animals and their ancestors under independent traits, one for each direction of the genetic effects."""

import numpy as np
from scipy import sparse

from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import symmetric
from rrtdm_cli.kernels.sparse.factor import Factor
from rrtdm_cli.proofs.reliability.full_sibs import make_network
from rrtdm_cli.proofs.reliability.pedigree_passes import left_unknown, one_trait_unknown

_MEMBERS_FOR_DIRECTIONS = 1 << 15


class AncestryTraits:
    """Arrays are (members, directions)."""

    def __init__(self, prior: GenomicPrior, information: np.ndarray, genetic: int, inbreeding: np.ndarray) -> None:
        """`information` has each member's triangle from its own records and all its progeny."""
        self._ancestry, ancestry, large = prior.ancestry, prior.ancestry, prior.pedigree.large
        some = symmetric(information[:: 1 + len(information) // _MEMBERS_FOR_DIRECTIONS].astype(float))
        errors = np.linalg.inv(some + np.eye(some.shape[1]))
        self.directions = np.linalg.eigh(errors.mean(axis=0)[:genetic, :genetic])[1]
        padded = np.pad(self.directions.T, [(0, 0), (0, some.shape[1] - genetic)])
        total = np.maximum(1 / np.maximum(left_unknown(information, padded, large), 1e-9, dtype=float) - 1, 0)
        self.weights = _without_members(ancestry.parents, 1 / ancestry.precision[:, None], total)
        self._network, self._large = make_network(ancestry.families, join_sibs=True), large
        self._inbreeding = np.zeros(len(self._network), np.float32)
        self._inbreeding[self._network.row] = inbreeding

    def unknown(self, weights: np.ndarray) -> np.ndarray:
        """The error variances that the pedigree and records of these weights leave."""
        columns = [one_trait_unknown(self._network, own, self._inbreeding, self._large) for own in weights.T]
        return np.hstack(columns, dtype=float)

    def unknown_beside_genotyped(self, weights: np.ndarray) -> np.ndarray:
        """The same if the genotyped animals were known. It is exact, as old ancestors lie on the pedigree's loops."""
        others, out = self._ancestry.others, np.zeros(weights.shape)
        among, plan, every = self._ancestry.among_others, self._ancestry.plan, np.arange(len(others))

        def fill(direction: int) -> None:
            matrix = sparse.csr_array(among + sparse.diags_array(weights[others, direction]))
            out[others, direction] = Factor(matrix, plan, every[:0]).into_inverse().blocks(every, every, 1)[:, 0, 0]

        threads.each(fill, range(weights.shape[1]))
        return out


def _without_members(parents: np.ndarray, mendelian: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Each one's information less the messages of its progeny among the members, so that nothing counts twice."""
    own, known, messages = total.copy(), parents >= 0, [np.zeros(1), np.zeros(1)]
    for side in (1, 0, 1):  # a message allows for what is known of the mate apart from this progeny
        of_mate = known[:, 1 - side, None] / (1 + np.maximum(total[parents[:, 1 - side]] - messages[1 - side], 0))
        messages[side] = known[:, side, None] * total / (4 + total * (4 * mendelian + of_mate))
    for side, sent in enumerate(messages):
        for direction in range(total.shape[1]):
            own[:, direction] -= np.bincount(parents[:, side] + 1, sent[:, direction], len(total) + 1)[1:]
    return np.maximum(own, 0)
