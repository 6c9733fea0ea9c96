"""Liu's passes over the pedigree, as messages in precision form and in the scale where G = I.

Youngest first, each parent gains ¼(Ψ⁻¹ + δI + ¼V)⁻¹, where Ψ is the animal's own and its progeny's information and V
the error covariance of the other parent. Oldest first, the animal gains (δI + ¼(V_sire + V_dam))⁻¹, where each V leaves
out the animal's own message. The inverse of the total is the prediction error covariance.

With maternal effects an animal has more unknowns than its genetic ones, and a matrix T takes the place of each ½.
The messages would take twice the memory of Ψ. So outside the core they are not kept, but worked out again.
"""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from rrtdm_cli.kernels import threads
from rrtdm_cli.pedigree.families import Families
from rrtdm_cli.proofs.reliability.full_sibs import FAMILY, Links, Network
from rrtdm_cli.proofs.reliability.message_order import Stretch
from rrtdm_cli.proofs.reliability.messages import (
    Held,
    Maps,
    empty_room,
    known_size,
    receive,
    send,
    triangle_forms,
    unknown_beside_prior,
)

_KEPT_WIDTH = 3  # triangles up to this size are worth their memory


@dataclass(frozen=True)
class Unknowns:
    """An animal's: its genetic ones, then its lasting maternal ones, then what its dam's own add to its records."""

    genetic: int
    from_dam: np.ndarray  # (the last kind, the first two), with orthonormal rows

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Where each kind ends."""
        return self.genetic, self.from_dam.shape[1], sum(self.from_dam.shape)

    @property
    def transmissions(self) -> np.ndarray:
        """Those of `Maps`."""
        genetic, own, size = self.sizes
        matrices = np.zeros((3, size, size))
        matrices[:, :genetic, :genetic] = np.multiply.outer([0.5, 0.5, 1], np.eye(genetic))
        matrices[1, :own, own:], matrices[2, own:, own:] = self.from_dam.T, np.eye(size - own)
        return np.ascontiguousarray(np.concatenate([matrices.mT, matrices]))

    def widen(self, matrix: np.ndarray) -> np.ndarray:
        """A map of the genetic unknowns onto themselves, as one of all, which leaves the lasting ones as they are."""
        genetic, own, size = self.sizes
        wide = np.eye(size)
        wide[:genetic, :genetic] = matrix
        wide[own:, own:] = self.from_dam @ wide[:own, :own] @ self.from_dam.T
        return wide


class Relatives(NamedTuple):
    """What Liu's method leaves out, by row. Zeros give his method."""

    lost: np.ndarray  # float32 (rows, 2): the part of its message to each parent that related mates cancel
    lost_ahead: np.ndarray  # the same for `from_daughters`, to which no error of a level is added afterwards
    shared: np.ndarray  # float32 (rows, 2): τ, the part of each parent's error that its mates have too
    inbreeding: np.ndarray  # float32
    confounded: np.ndarray  # Q (unknowns, unknowns): the part of a parent's curves that such comparisons cannot show


@dataclass(frozen=True)
class Passed:
    # (nodes, functions): the share of each function's variance that is left unknown
    after_own: np.ndarray
    after_progeny: np.ndarray  # and own records
    after_all: np.ndarray
    from_daughters: np.ndarray  # (core, triangle): each sire's information from his daughters' own records alone
    by_genotypes: np.ndarray | None = None  # what they have added to `after_all`
    after_foreign: np.ndarray | None = None  # and own records


class _Copies(NamedTuple):
    sums: np.ndarray
    first: int


def pass_messages(
    network: Network,
    unknowns: Unknowns,
    information: np.ndarray,
    functions: np.ndarray,
    relatives: Relatives,
    large: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """`after_all` and `from_daughters`, for `functions` (functions, unknowns) of length 1.

    `information` starts as each row's own, and is left with the progeny's added.
    """
    up, core, size = _WayUp(network, unknowns, information, relatives, large), network.of_core, unknowns.sizes[-1]
    forms, after_all = triangle_forms(functions), np.empty((len(network), len(functions)), information.dtype)
    tables = (network.links, up.maps, relatives.shared, relatives.inbreeding)

    def pass_down(stretch: Stretch, held: Held) -> None:
        own = slice(stretch.first, stretch.last)
        information[own] = held.information
        receive(up.known, stretch, *tables, held, up.of_core, forms, after_all[own], empty_room(size, float))

    pass_down(core, up.of_core)
    threads.each(lambda stretch: pass_down(stretch, up.of_stretch(stretch)), chain.from_iterable(network.of_parts))
    return network.by_node(after_all), _from_daughters(network, unknowns, up)


def daughter_information(
    network: Network, unknowns: Unknowns, information: np.ndarray, relatives: Relatives, large: bool
) -> np.ndarray:
    """`from_daughters` alone."""
    return _from_daughters(network, unknowns, _WayUp(network, unknowns, information, relatives, large))


def _from_daughters(network: Network, unknowns: Unknowns, up: "_WayUp") -> np.ndarray:
    in_core = network.row[: np.searchsorted(network.row, network.of_core.last)]
    return up.daughters[in_core, : unknowns.genetic * (unknowns.genetic + 1) // 2]


class _WayUp:
    """The messages to the parents."""

    def __init__(
        self, network: Network, unknowns: Unknowns, own: np.ndarray, relatives: Relatives, large: bool
    ) -> None:
        self._network, self._own, self._relatives, core = network, own, relatives, network.of_core
        self.maps = Maps(*unknowns.sizes[:2], unknowns.transmissions, relatives.confounded)
        self.known, self._kept = known_size(unknowns.sizes[-1], large), dict[int, Held]()
        self._own_in_core, self.daughters = own[: core.last].copy(), np.zeros((core.last, own.shape[1]))
        self._nowhere = _Copies(self.daughters[:0], 0)

        # A dam's message must allow for her mate, whose daughters are spread over all parts. So theirs are sent ahead.
        self.daughters += self._from_parts(ahead=True)
        self._sent(core, True, _Copies(self.daughters, 0))
        self.of_core = self._hold(core)
        self.of_core.information[:] += self._from_parts(ahead=False)
        inward = network.links._replace(outlets=np.full((core.last, 2), -1, np.int32))
        self._send(core, inward, False, self.of_core, self._nowhere)

    def of_stretch(self, stretch: Stretch) -> Held:
        """For a stretch of a part whose own information is still unchanged."""
        return self._kept.get(stretch.first) or self._sent(stretch, False, self._nowhere)

    def _from_parts(self, ahead: bool) -> np.ndarray:
        """What they send to the core."""
        network, width = self._network, self._own.shape[1]

        def of_part(part: int) -> np.ndarray:
            own = network.copies.of_part(part)
            copies = _Copies(np.zeros((own.stop - own.start, width)), int(own.start))
            for stretch in network.of_parts[part]:
                held = self._sent(stretch, ahead, copies)
                if width <= _KEPT_WIDTH:
                    self._kept[stretch.first] = held
            return copies.sums

        sums = np.zeros((network.core, width))
        for part, copies in enumerate(threads.stream(of_part, range(len(network.of_parts)))):
            row = network.copies.level[network.copies.of_part(part)]
            sums[row[row >= 0]] += copies[row >= 0]
        return sums

    def _sent(self, stretch: Stretch, ahead: bool, copies: _Copies) -> Held:
        links = self._network.links
        if ahead:
            held = self._hold(stretch)
        else:
            held = self._kept.get(stretch.first) or self._sent(stretch, True, self._nowhere)
            held.information[links.kind[stretch.first : stretch.last] == FAMILY] = 0
        self._send(stretch, links, ahead, held, copies)
        return held

    def _hold(self, stretch: Stretch) -> Held:
        own = self._own[stretch.first : stretch.last]
        return Held(own.copy(), np.zeros((2 * len(own), own.shape[1]), own.dtype))

    def _send(self, stretch: Stretch, links: Links, ahead: bool, held: Held, copies: _Copies) -> None:
        lost = self._relatives.lost_ahead if ahead else self._relatives.lost
        mates, room = (self._own_in_core, self.daughters), empty_room(len(self.maps.confounded), self._own.dtype)
        send(self.known, stretch, links, self.maps, lost, ahead, held, *mates, *copies, room)


def message_bytes(families: Families, width: int, itemsize: int) -> int:
    """What `pass_messages` holds beside Ψ: the core's triangles and sums, and at most a part's for each thread."""
    at_once = 1 if width <= _KEPT_WIDTH else min(1, (threads.thread_count() + 1) / len(families.parts))
    of_parts = 3 * itemsize * (len(families) - families.core) + 8 * len(families.copies)
    return int(width * ((4 * itemsize + 16) * families.core + at_once * of_parts))


def one_trait_unknown(network: Network, weights: np.ndarray, inbreeding: np.ndarray, large: bool) -> np.ndarray:
    """(nodes, 1): the error variances if each node had one record of its weight, and the fixed effects were known."""
    information, none = (
        np.zeros((len(network), 1), np.float32 if large else float),
        np.zeros((len(network), 2), np.float32),
    )
    information[network.row, 0] = weights
    relatives = Relatives(none, none, none, inbreeding, np.eye(1))
    return pass_messages(network, Unknowns(1, np.empty((0, 1))), information, np.eye(1), relatives, large)[0]


def left_unknown(information: np.ndarray, functions: np.ndarray, large: bool) -> np.ndarray:
    """(nodes, functions): k′(Ψ + I)⁻¹k, which is 1 − the reliability that this information alone gives."""
    size = functions.shape[1]
    information, forms, known = np.ascontiguousarray(information), triangle_forms(functions), known_size(size, large)
    out = np.empty((len(information), len(functions)), information.dtype)
    spans = [slice(*span) for span in threads.spans(len(out), 1 << 13)]
    threads.each(lambda span: unknown_beside_prior(known, information[span], size, forms, out[span]), spans)
    return out
