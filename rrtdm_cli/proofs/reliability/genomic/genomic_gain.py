"""How the genotypes change the error variances of the pedigree's approximation, with the fixed effects known.

Among the genotyped animals and their ancestors, u = PXe + b + ε: e are the effects of the `Segments`, b is polygenic
with var(b) = wA, and ε is the rest of what the genotypes leave open of an ungenotyped ancestor. The segments' tail
counts as polygenic, as far as the records leave it unknown. An error variance is then that with e known, plus h′var(e)h
for the animal's response h to e. The same model without genotypes gives a ratio, in which its simplifications cancel.
Everyone else inherits the change in its parents' errors.
"""

from dataclasses import dataclass
from queue import SimpleQueue

import numpy as np
from scipy import linalg

from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.genomics.products import CallMatrix
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.kernels.lanes import LANES
from rrtdm_cli.proofs.reliability.genomic.ancestry_traits import AncestryTraits
from rrtdm_cli.proofs.reliability.genomic.polygenic_fit import PolygenicFit
from rrtdm_cli.proofs.reliability.genomic.segments import Segments, find_segments

# The columns, and those of them whose errors are found jointly, are as many as these allow.
_COLUMNS, _MOST_RESPONSES, _MOST_ENTRIES = (512, 3072), 2.6e10, 1.2e9
_JOINT, _MOST_JOINT_ENTRIES = (64, 2048), 1e7
_COLUMNS_A_SPREAD = 32


@dataclass(frozen=True)
class MarkerErrors:
    """What a new calf's reliability needs, beside the `Segments`."""

    roots: np.ndarray  # float32 (directions, stretches, joint, joint): var(e) = RR′ within each stretch of columns
    shares: np.ndarray  # (functions, directions): of each function's variance
    polygenic: np.ndarray  # by direction: w
    tail_left: np.ndarray  # by direction: the share of the tail that stays unknown
    mean_tail: np.ndarray
    of_parent: np.ndarray  # float32 (members, functions): four times what a parent adds to a calf's error variance

    def of_calves(
        self, segments: Segments, calls: CallMatrix, parents: np.ndarray, mendelian: np.ndarray
    ) -> np.ndarray:
        """(calves, functions). `parents` are members, or -1 for any other animal and for none."""
        x, tail = segments.of(calls)
        joint = self.roots.shape[-1]
        x = np.pad(x, [(0, 0), (0, -x.shape[1] % joint)]).reshape(len(x), -1, joint).swapaxes(0, 1)
        by_markers = np.column_stack(threads.each(lambda roots: np.square(x @ roots).sum(axis=(0, 2)), self.roots))
        own = mendelian[:, None] * self.polygenic + (tail[:, None] - self.mean_tail) * self.tail_left
        of_parent = np.vstack([self.of_parent, self.shares @ self.polygenic])
        return (by_markers + own) @ self.shares.T + of_parent[parents].sum(axis=1) / 4


def column_counts(prior: GenomicPrior, directions: int) -> tuple[int, int]:
    """All the columns, and those in a stretch."""
    members, (animals, markers) = len(prior.ancestry), prior.markers.calls.shape
    columns = int(np.clip(min(_MOST_RESPONSES / members / directions, _MOST_ENTRIES / animals), *_COLUMNS))
    return min(columns, markers + 1, animals + 1), int(np.clip(_MOST_JOINT_ENTRIES / members, *_JOINT)) // 16 * 16


def gain_bytes(prior: GenomicPrior, directions: int) -> int:
    columns, joint = column_counts(prior, directions)
    joint, (animals, markers) = min(joint, columns), prior.markers.calls.shape
    by_member = joint * (20 + 20 * threads.thread_count()) + 100 * directions
    dense = 4 * columns * (animals + directions * joint + 8 * columns) + 4 * markers * min(markers, 2048)
    return prior.markers.calls.own_bytes + dense + len(prior.ancestry) * by_member


def genomic_ratios(
    prior: GenomicPrior, traits: AncestryTraits, functions: np.ndarray
) -> tuple[np.ndarray, Segments, MarkerErrors]:
    """(members, functions): the error variance with the genotypes over that without."""
    ancestry, weights, genotyped = prior.ancestry, traits.weights, prior.ancestry.genotyped
    columns, joint = column_counts(prior, weights.shape[1])
    saturated = (weights[genotyped] / (1 + weights[genotyped] / 2)).mean(axis=1)
    segments, x, tail, in_tail = find_segments(prior.markers, prior.genotypes.chromosome, saturated, columns)

    open_share = traits.unknown_beside_genotyped(np.zeros((len(ancestry), 1)))
    tail_left = _tail_left(in_tail, tail.mean(), prior.blend.polygenic, weights, open_share, x)
    # Relatives will tell of the tail once more, as part of b, which must leave as much unknown as was found.
    polygenic = prior.blend.polygenic + tail_left * tail.mean()
    own = polygenic * weights / (1 + weights * (1 - polygenic) * open_share)
    by_relatives = 1 / np.maximum(1 / traits.unknown(own)[genotyped] - own[genotyped], 1)
    tail_left = np.minimum(tail_left / by_relatives.mean(axis=0), 1)
    polygenic = prior.blend.polygenic + tail_left * tail.mean()
    rest = np.maximum(1 - polygenic, 1e-3)
    through_markers = weights / (1 + weights * rest * open_share)
    of_polygenic = traits.unknown(polygenic * through_markers)
    fits = [
        PolygenicFit(ancestry.parents, ancestry.precision / w, own)
        for w, own in zip(polygenic, through_markers.T, strict=True)
    ]
    by_markers, of_covariates, roots = _marker_errors(prior, x, fits, min(joint, x.shape[1]))
    errors = by_markers + polygenic * of_polygenic
    shares = np.square(functions @ traits.directions)
    of_parent = ((errors - of_covariates) @ shares.T).astype(np.float32)

    errors[genotyped] += (tail - tail.mean())[:, None] * tail_left * of_polygenic[genotyped] ** 2
    still_open = traits.unknown_beside_genotyped(rest * weights)
    response = np.minimum(np.divide(still_open, open_share, out=np.ones_like(errors), where=open_share > 0), 1)
    errors = response**2 * np.maximum(errors, 0) + rest * still_open
    ratios = (errors @ shares.T + 1e-12) / (traits.unknown(weights) @ shares.T + 1e-12)
    return ratios, segments, MarkerErrors(roots, shares, polygenic, tail_left, np.array(tail.mean()), of_parent)


def _tail_left(
    in_tail: np.ndarray, tail: float, polygenic: float, weights: np.ndarray, open_share: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """By direction. Each segment is estimated on its own, against the noise of all that is unknown of the others."""
    if not len(in_tail):
        return np.ones(weights.shape[1])
    head = np.square(x[:: 1 + len(x) // 4096]).mean(axis=0)
    noise, left = np.ones(weights.shape[1]), np.ones(weights.shape[1])
    for _ in range(8):
        explained = np.clip(1 - open_share, 0, 1)
        information = np.sum(explained * weights / (1 + weights * (explained * noise + open_share)), axis=0)
        left = in_tail @ (1 / (1 + np.outer(in_tail, information))) / in_tail.sum()
        noise = polygenic + tail * left + head @ (1 / (1 + np.outer(head, information)))
    return left


def _marker_errors(
    prior: GenomicPrior, x: np.ndarray, fits: list[PolygenicFit], joint: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """h′var(e)h and x′var(e)x by member and direction, and the `roots` of `MarkerErrors`."""
    starts = range(0, x.shape[1], joint)
    errors, roots = (
        np.zeros((2, len(fits), len(prior.ancestry))),
        np.zeros((len(fits), len(starts), joint, joint), np.float32),
    )
    # Fresh memory for every fit would cost as much as its rounds.
    covariates, rooms = np.zeros((len(prior.ancestry), joint + -joint % LANES), np.float32), SimpleQueue[np.ndarray]()
    for _ in range(min(threads.thread_count(), len(fits))):
        rooms.put(np.empty((4, *covariates.shape), np.float32))

    def fit_direction(direction: int, stretch: int, count: int, room: np.ndarray) -> None:
        responses, information = fits[direction](covariates, room)
        information = information[:count, :count]
        root = linalg.lapack.dtrtri(np.linalg.cholesky(information + np.eye(count)), lower=True)[0].T
        roots[direction, stretch, :count, :count] = root = root.astype(np.float32)
        for total, rows in zip(errors[:, direction], (responses, covariates), strict=True):
            for piece in threads.spans(len(rows), 1 << 12):
                turned = rows[slice(*piece), :count] @ root
                total[slice(*piece)] += np.einsum("ij,ij->i", turned, turned)

    for stretch, first in enumerate(starts):
        count = min(joint, x.shape[1] - first)
        covariates[:, count:] = 0

        def spread(columns: tuple[int, int], first: int = first) -> None:
            covariates[:, slice(*columns)] = prior.ancestry.spread(x[:, first + columns[0] : first + columns[1]])

        threads.each(spread, threads.spans(count, _COLUMNS_A_SPREAD))

        def of_direction(direction: int, stretch: int = stretch, count: int = count) -> None:
            try:
                fit_direction(direction, stretch, count, room := rooms.get())
            finally:
                rooms.put(room)

        threads.each(of_direction, range(len(fits)))
    return errors[0].T, errors[1].T, roots


@hot_kernel
def pass_on_change(
    parents: np.ndarray, mendelian: np.ndarray, is_member: np.ndarray, after_progeny: np.ndarray, change: np.ndarray
) -> None:
    """To the others, oldest first. An animal follows its parents the less, the more its records and progeny tell."""
    for node in range(len(parents)):
        for parent in parents[node]:
            if parent >= 0 and not is_member[node]:
                for j in range(change.shape[1]):
                    unknown = after_progeny[node, j]
                    response = unknown / (unknown + mendelian[node] * (1 - unknown))
                    change[node, j] += 0.25 * response * response * change[parent, j]
