"""Liu's passes over the pedigree, as messages in precision form and in the scale where G = I.

Youngest first, each parent gains ¼(Ψ⁻¹ + δI + ¼V)⁻¹, where Ψ is the animal's own and its progeny's information and V
the error covariance of the other parent. Oldest first, the animal gains (δI + ¼(V_sire + V_dam))⁻¹, where each V leaves
out the animal's own message. The inverse of the total is the prediction error covariance.

With maternal effects an animal has more unknowns than its genetic ones, and a matrix T takes the place of each ½.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import (
    clear_matrix,
    inverse_root,
    invert,
    multiply,
    multiply_transposed,
    pack,
    quadratic_form,
    triangle,
    unpack,
)
from rrtdm_cli.kernels.jit import Sizes, inline, scratch, scratch_matrix, settle, shaped, sized
from rrtdm_cli.proofs.reliability.full_sibs import FAMILY, NO_VARIANCE, SIB, Links, Network

_NEGLIGIBLE_SHARE = 1e-3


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
        """T′ from a sire, from a dam and from a family."""
        genetic, own, size = self.sizes
        matrices = np.zeros((3, size, size))
        matrices[:, :genetic, :genetic] = np.multiply.outer([0.5, 0.5, 1], np.eye(genetic))
        matrices[1, :own, own:], matrices[2, own:, own:] = self.from_dam.T, np.eye(size - own)
        return matrices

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


class _Messages(NamedTuple):
    """All triangles."""

    information: np.ndarray
    to_sire: np.ndarray
    to_dam: np.ndarray
    daughters: np.ndarray  # in the core: what was sent ahead


@dataclass(frozen=True)
class Passed:
    # (nodes, functions): the share of each function's variance that is left unknown
    after_own: np.ndarray
    after_progeny: np.ndarray  # and own records
    after_all: np.ndarray
    from_daughters: np.ndarray  # (core, triangle): each sire's information from his daughters' own records alone
    by_genotypes: np.ndarray | None = None  # what they have added to `after_all`


def pass_messages(
    network: Network,
    unknowns: Unknowns,
    information: np.ndarray,
    functions: np.ndarray,
    relatives: Relatives,
    large: bool,
    halfway: Callable[[np.ndarray], None] | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`after_progeny`, `after_all` and `from_daughters`.

    `information` starts as each row's own, and is used up.
    `functions` is (functions, unknowns), of length 1. `halfway` is shown `information` once the progeny's is in it.
    """
    core, links, width = network.core, network.links, information.shape[1]
    to_sire, to_dam = np.zeros(information.shape, information.dtype), np.zeros(information.shape, information.dtype)
    messages = _Messages(information, to_sire, to_dam, daughters := np.zeros((core, width)))
    tables = (unknowns.transmissions, relatives, messages)
    send, receive = _up_kernel(unknowns.sizes, large), _down_kernel(unknowns.sizes, large)

    def gather(ahead: bool) -> np.ndarray:
        """What the parts send to the core."""
        gathered = np.zeros((core, width))

        def of_part(part: int) -> np.ndarray:
            own = network.copies.of_part(part)
            copies = np.zeros((own.stop - own.start, width))
            send(*network.parts[part], ahead, links, *tables, copies, int(own.start))
            return copies

        for part, copies in enumerate(threads.stream(of_part, range(len(network.parts)))):
            row = network.copies.level[network.copies.of_part(part)]
            gathered[row[row >= 0]] += copies[row >= 0]
        return gathered

    # A dam's message must allow for her mate, whose daughters are spread over all parts. So theirs are sent ahead.
    daughters += gather(ahead=True)
    send(0, core, True, links, *tables, daughters, 0)
    information[links.kind == FAMILY] = 0
    information[:core] += gather(ahead=False)
    send(0, core, False, links._replace(outlets=np.full((core, 2), -1, np.int32)), *tables, daughters, 0)

    if halfway:
        halfway(information)
    after_progeny = network.by_node(left_unknown(information, functions, large))
    after_all = np.empty((len(network), len(functions)), information.dtype)
    receive(0, core, links, *tables, functions, after_all)
    threads.each(lambda part: receive(*part, links, *tables, functions, after_all), network.parts)
    in_core = network.row[: np.searchsorted(network.row, core)]
    return (
        after_progeny,
        network.by_node(after_all),
        daughters[in_core, : unknowns.genetic * (unknowns.genetic + 1) // 2],
    )


def one_trait_unknown(network: Network, weights: np.ndarray, inbreeding: np.ndarray, large: bool) -> np.ndarray:
    """(nodes, 1): the error variances if each node had one record of its weight, and the fixed effects were known."""
    information, none = (
        np.zeros((len(network), 1), np.float32 if large else float),
        np.zeros((len(network), 2), np.float32),
    )
    information[network.row, 0] = weights
    relatives = Relatives(none, none, none, inbreeding, np.eye(1))
    return pass_messages(network, Unknowns(1, np.empty((0, 1))), information, np.eye(1), relatives, large)[1]


def left_unknown(information: np.ndarray, functions: np.ndarray, large: bool) -> np.ndarray:
    """(nodes, functions): k′(Ψ + I)⁻¹k, which is 1 − the reliability that this information alone gives."""
    forms, out = (
        _unknown_kernel((functions.shape[1],), large),
        np.empty((len(information), len(functions)), information.dtype),
    )
    spans = [slice(*span) for span in threads.spans(len(out), 1 << 13)]
    threads.each(lambda span: forms(information[span], functions, out[span]), spans)
    return out


@inline
def _is_zero(packed: np.ndarray, size: int) -> bool:
    trace = 0.0
    for i in range(size):
        trace += packed[triangle(i) + i]
    return not trace > 0.0


@sized
def _unknown_kernel(known: Sizes) -> Callable[..., None]:
    def forms(sizes: Sizes, information: np.ndarray, functions: np.ndarray, out: np.ndarray) -> None:
        (size,) = settle(known, sizes)
        matrix, row = scratch_matrix(size, size), scratch(size)
        for node in range(len(information)):
            if _is_zero(information[node], size):
                out[node, :] = 1.0
                continue
            unpack(information[node], size, matrix)
            for j in range(size):
                matrix[j, j] += 1.0
            invert(matrix, size, row)
            for number in range(len(functions)):
                out[node, number] = quadratic_form(matrix, size, functions[number])

    return forms


@inline
def _sandwich(outer: np.ndarray, matrix: np.ndarray, size: int, work: np.ndarray) -> None:
    """matrix = outer′ · matrix · outer."""
    multiply(matrix, outer, size, size, size, work)
    multiply_transposed(outer, work, size, size, size, matrix)


@inline
def _add_sampling(links: Links, row: int, genetic: int, own: int, size: int, matrix: np.ndarray) -> None:
    """The variance that is left given both parents."""
    for j in range(size):
        no_dam = j < own or links.parents[row, 1] < 0
        matrix[j, j] += links.mendelian[row] if j < genetic else 1.0 if no_dam else NO_VARIANCE


@sized
def _up_kernel(known: Sizes) -> Callable[..., None]:
    def send(
        sizes: Sizes,
        first: int,
        last: int,
        ahead: bool,
        links: Links,
        transmissions: np.ndarray,
        relatives: Relatives,
        messages: _Messages,
        copies: np.ndarray,
        first_copy: int,
    ) -> None:
        """With N = δI + ¼V, the message is ¼(N⁻¹ − N⁻¹(N⁻¹ + Ψ)⁻¹N⁻¹), and N⁻¹ = dI − ¼d²(V⁻¹ + ¼dI)⁻¹.

        `ahead`, only sires get a message, and the families on the way to them. A sire who is reached through a copy
        has gathered nothing yet, so what he knows is taken from `daughters`, less the message that went ahead. If the
        part τ of a message is lost, it tells only of (I − (1 − √(1 − τ))Q) times the parent's curves.
        """
        genetic, own, size = settle(known, sizes)
        n_inverse, total = scratch_matrix(size, size), scratch_matrix(size, size)
        root, half = scratch_matrix(size, size), scratch_matrix(size, size)
        line, packed = scratch(size), scratch(triangle(size))
        information = shaped(messages.information, (triangle(size),))
        daughters, confounded = shaped(messages.daughters, (triangle(size),)), shaped(relatives.confounded, (size,))
        parents, outlets, to_sire, to_dam = links.parents, links.outlets, messages.to_sire, messages.to_dam
        transmissions, lost = shaped(transmissions, (size, size)), relatives.lost_ahead if ahead else relatives.lost
        for row in range(last - 1, first - 1, -1):
            if ahead and links.kind[row] == FAMILY and row < len(daughters):
                for j in range(triangle(size)):
                    information[row, j] = daughters[row, j]
            if _is_zero(information[row], size):
                continue
            d, is_sib, sent = 1.0 / links.mendelian[row], links.kind[row] == SIB, False
            for side in range(0 if ahead and not is_sib else 1, -1, -1):
                parent, mate, outlet = parents[row, side], parents[row, 1 - side], outlets[row, side]
                if parent < 0:
                    continue
                clear_matrix(n_inverse, size, size)
                if mate >= 0:
                    for j in range(triangle(size)):
                        packed[j] = information[mate, j] - (to_dam[row, j] if sent and outlets[row, 1] < 0 else 0.0)
                    if side == 1 and outlets[row, 0] >= 0:
                        for j in range(triangle(size)):
                            packed[j] += daughters[mate, j] - to_sire[row, j]
                    unpack(packed, size, n_inverse)
                    for j in range(size):
                        n_inverse[j, j] += 1.0 if size > genetic else 1.0 + 0.25 * d
                    invert(n_inverse, size, line)
                if size > genetic:
                    _sandwich(transmissions[1 - side], n_inverse, size, half)
                    _add_sampling(links, row, genetic, own, size, n_inverse)
                    invert(n_inverse, size, line)
                else:
                    for i in range(size):
                        for j in range(size):
                            n_inverse[i, j] = (d if i == j else 0.0) - 0.25 * d * d * n_inverse[i, j]
                unpack(information[row], size, total)
                for i in range(size):
                    for j in range(size):
                        total[i, j] += n_inverse[i, j]
                inverse_root(total, size, 0.25, root)
                multiply(root, n_inverse, size, size, size, half)
                multiply_transposed(half, half, size, size, size, total)
                square = 1.0 if is_sib or size > genetic else 0.25
                for i in range(size):
                    for j in range(size):
                        total[i, j] = square * (n_inverse[i, j] - total[i, j])
                if size > genetic:
                    for i in range(size):
                        for j in range(size):
                            root[i, j] = transmissions[2 if is_sib else side, j, i]
                    _sandwich(root, total, size, half)
                if lost[row, side] > _NEGLIGIBLE_SHARE:
                    hidden = 1.0 - np.sqrt(1.0 - lost[row, side])
                    for i in range(size):
                        for j in range(size):
                            root[i, j] = (1.0 if i == j else 0.0) - hidden * confounded[i, j]
                    _sandwich(root, total, size, half)
                pack(total, size, packed)
                message = to_dam[row] if side else to_sire[row]
                for j in range(triangle(size)):
                    message[j] = packed[j]
                if outlet >= 0:
                    for j in range(triangle(size)):
                        copies[outlet - first_copy, j] += packed[j]
                else:
                    for j in range(triangle(size)):
                        information[parent, j] += packed[j]
                sent = True

    return send


@sized
def _down_kernel(known: Sizes) -> Callable[..., None]:
    def receive(
        sizes: Sizes,
        first: int,
        last: int,
        links: Links,
        transmissions: np.ndarray,
        relatives: Relatives,
        messages: _Messages,
        functions: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Leaves each row's total in `information`, and in `to_sire` the error that the total's inverse lacks.

        Ψ tells not of the animal u but of o = u − Σ τQ · ½ parent, since its mates have that much of each parent's
        error too. With U = ¼V for each parent, A = var(u) = δI + ΣU, X = cov(o, u) = A − QΣτU and O = var(o), the error
        is A − X′O⁻¹X + X′O⁻¹(O⁻¹ + Ψ)⁻¹O⁻¹X. Related parents' errors are correlated, by their relationship 2F times
        what is unknown of each.
        """
        genetic, own, size = settle(known, sizes)
        error, prior, work = scratch_matrix(size, size), scratch_matrix(size, size), scratch_matrix(size, size)
        once, twice, link = scratch_matrix(size, size), scratch_matrix(size, size), scratch_matrix(size, size)
        total, line, packed = scratch_matrix(size, size), scratch(size), scratch(triangle(size))
        information, beyond = (
            shaped(messages.information, (triangle(size),)),
            shaped(messages.to_sire, (triangle(size),)),
        )
        confounded, transmissions = shaped(relatives.confounded, (size,)), shaped(transmissions, (size, size))
        for row in range(first, last):
            is_sib, unknown_in_sire = links.kind[row] == SIB, 0.0
            clear_matrix(prior, size, size)
            clear_matrix(once, size, size)
            clear_matrix(twice, size, size)
            for side in range(2):
                parent, share = links.parents[row, side], relatives.shared[row, side]
                if parent < 0:
                    continue
                message = messages.to_dam[row] if side else messages.to_sire[row]
                for j in range(triangle(size)):
                    packed[j] = information[parent, j] - message[j]
                unpack(packed, size, error)
                invert(error, size, line)
                unpack(beyond[parent], size, work)
                for i in range(size):
                    for j in range(size):
                        error[i, j] += work[i, j]
                related = relatives.inbreeding[row] * min(unknown_in_sire, 1.0)
                for i in range(genetic):
                    unknown_in_sire += error[i, i] / genetic
                    for j in range(genetic):
                        prior[i, j] += related * error[i, j]
                if size > genetic:
                    _sandwich(transmissions[2 if is_sib else side], error, size, work)
                square = 1.0 if is_sib or size > genetic else 0.25
                for i in range(size):
                    for j in range(size):
                        prior[i, j] += square * error[i, j]
                        once[i, j] += square * share * error[i, j]
                        twice[i, j] += square * share * share * error[i, j]
            _add_sampling(links, row, genetic, own, size, prior)

            shares = abs(relatives.shared[row, 0]) + abs(relatives.shared[row, 1]) > _NEGLIGIBLE_SHARE
            shares = shares and not _is_zero(information[row], size)
            for i in range(size):
                for j in range(size):
                    total[i, j] = prior[i, j]
            if shares:
                multiply(confounded, once, size, size, size, link)
                multiply(confounded, twice, size, size, size, work)
                for i in range(size):
                    for j in range(size):
                        twice[i, j] = work[j, i]
                multiply(confounded, twice, size, size, size, work)
                for i in range(size):
                    for j in range(size):
                        total[i, j] += work[i, j] - link[i, j] - link[j, i]
                for i in range(size):
                    for j in range(size):
                        link[i, j] = prior[i, j] - link[i, j]
            invert(total, size, line)
            unpack(information[row], size, error)
            for i in range(size):
                for j in range(size):
                    error[i, j] += total[i, j]
            pack(error, size, information[row])
            invert(error, size, line)
            clear_matrix(work, size, size)
            if shares:
                multiply(total, link, size, size, size, once)
                multiply(error, once, size, size, size, twice)
                for i in range(size):
                    for j in range(size):
                        twice[i, j] -= link[i, j]
                multiply_transposed(once, twice, size, size, size, work)
                for i in range(size):
                    for j in range(size):
                        work[i, j] += prior[i, j] - error[i, j]
                        error[i, j] += work[i, j]
            pack(work, size, beyond[row])
            for number in range(len(functions)):
                out[row, number] = quadratic_form(error, size, functions[number])

    return receive
