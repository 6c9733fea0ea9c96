"""Liu's passes over the pedigree, as messages in precision form and in the scale where G = I.

Youngest first, each parent gains ¼(Ψ⁻¹ + δI + ¼V)⁻¹, where Ψ is the animal's own and its progeny's information and V
the error covariance of the other parent. Oldest first, the animal gains (δI + ¼(V_sire + V_dam))⁻¹, where each V leaves
out the animal's own message. The inverse of the total is the prediction error covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass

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
from rrtdm_cli.pedigree.families import Families


@dataclass(frozen=True)
class Relatives:
    """What Liu's method leaves out. Zeros give his method."""

    sib_share: np.ndarray  # float32 by node: the part of her comparisons that is with her sire's other daughters
    inbreeding: np.ndarray  # float32 by node
    confounded: np.ndarray  # Q (unknowns, unknowns): the part of a sire's curves that such comparisons cannot show


@dataclass(frozen=True)
class Passed:
    # (nodes, functions): the share of each function's variance that is left unknown
    after_own: np.ndarray
    after_progeny: np.ndarray  # and own records
    after_all: np.ndarray
    from_daughters: np.ndarray  # (core, triangle): each sire's information from his daughters' own records alone


def pass_messages(
    families: Families, information: np.ndarray, functions: np.ndarray, relatives: Relatives, large: bool
) -> Passed:
    """`information` starts as each node's own, and is used up. `functions` is (functions, unknowns), of length 1."""
    sizes, core, parts = (functions.shape[1],), families.core, [(0, families.core), *families.parts]
    pedigree = (
        families.groups,
        families.parents,
        families.mendelian_variance,
        relatives.sib_share,
        relatives.confounded,
    )
    to_sire, to_dam = np.zeros(information.shape, information.dtype), np.zeros(information.shape, information.dtype)
    daughters = np.zeros((core, information.shape[1]))
    messages = (information, daughters, to_sire, to_dam)
    send, receive = _up_kernel(sizes, large), _down_kernel(sizes, large)

    def gather(ahead: bool) -> np.ndarray:
        """What the parts send to the core."""
        gathered = np.zeros((core, information.shape[1]))

        def of_part(part: int) -> np.ndarray:
            own = families.copies.of_part(part)
            copies = np.zeros((own.stop - own.start, information.shape[1]))
            send(*families.parts[part], ahead, *pedigree, *messages, families.outlets, copies, int(own.start))
            return copies

        for part, copies in enumerate(threads.stream(of_part, range(len(families.parts)))):
            node = families.copy_node[families.copies.of_part(part)]
            gathered[node[node >= 0]] += copies[node >= 0]
        return gathered

    after_own = left_unknown(information, functions, large)
    # A dam's message must allow for her mate, whose daughters are spread over all parts. So theirs are sent ahead.
    daughters += gather(ahead=True)
    send(0, core, True, *pedigree, *messages, families.outlets, daughters, 0)
    information[:core] += gather(ahead=False)
    send(0, core, False, *pedigree, *messages, np.full((core, 2), -1, np.int32), daughters, 0)

    after_progeny = left_unknown(information, functions, large)
    after_all = np.empty_like(after_own)
    arrays = (*pedigree, relatives.inbreeding, information, to_sire, to_dam, functions, after_all)
    receive(*parts[0], *arrays)
    threads.each(lambda part: receive(*part, *arrays), parts[1:])
    return Passed(after_own, after_progeny, after_all, daughters)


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


@sized
def _up_kernel(known: Sizes) -> Callable[..., None]:
    def send(
        sizes: Sizes,
        first: int,
        last: int,
        ahead: bool,
        groups: int,
        parents: np.ndarray,
        mendelian: np.ndarray,
        sib_share: np.ndarray,
        confounded: np.ndarray,
        information: np.ndarray,
        daughters: np.ndarray,
        to_sire: np.ndarray,
        to_dam: np.ndarray,
        outlets: np.ndarray,
        copies: np.ndarray,
        first_copy: int,
    ) -> None:
        """With N = δI + ¼V, the message is ¼(N⁻¹ − N⁻¹(N⁻¹ + Ψ)⁻¹N⁻¹), and N⁻¹ = dI − ¼d²(V⁻¹ + ¼dI)⁻¹.

        `ahead`, only sires get a message. A sire who is reached through a copy has gathered nothing yet,
        so what he knows is taken from `daughters`, less the message that went ahead. With τ her share of sibs, a
        daughter tells her sire only of (I − (1 − √(1 − τ))Q) times his curves.
        """
        (size,) = settle(known, sizes)
        n_inverse, total = scratch_matrix(size, size), scratch_matrix(size, size)
        root, half, row, packed = (
            scratch_matrix(size, size),
            scratch_matrix(size, size),
            scratch(size),
            scratch(triangle(size)),
        )
        information, daughters = shaped(information, (triangle(size),)), shaped(daughters, (triangle(size),))
        confounded = shaped(confounded, (size,))
        for node in range(last - 1, first - 1, -1):
            if _is_zero(information[node], size):
                continue
            d = 1.0 / mendelian[node]
            sent = False
            for side in range(0 if ahead else 1, -1, -1):
                parent, mate, outlet = parents[node, side], parents[node, 1 - side], outlets[node, side]
                if parent < groups:
                    continue
                clear_matrix(n_inverse, size, size)
                if mate >= groups:
                    for j in range(triangle(size)):
                        packed[j] = information[mate, j] - (to_dam[node, j] if sent and outlets[node, 1] < 0 else 0.0)
                    if side == 1 and outlets[node, 0] >= 0:
                        for j in range(triangle(size)):
                            packed[j] += daughters[mate, j] - to_sire[node, j]
                    unpack(packed, size, n_inverse)
                    for j in range(size):
                        n_inverse[j, j] += 1.0 + 0.25 * d
                    invert(n_inverse, size, row)
                unpack(information[node], size, total)
                for i in range(size):
                    for j in range(size):
                        n_inverse[i, j] = (d if i == j else 0.0) - 0.25 * d * d * n_inverse[i, j]
                        total[i, j] += n_inverse[i, j]
                inverse_root(total, size, 0.5, root)
                multiply(root, n_inverse, size, size, size, half)
                multiply_transposed(half, half, size, size, size, total)
                for i in range(size):
                    for j in range(size):
                        total[i, j] = 0.25 * (n_inverse[i, j] - total[i, j])
                if side == 0 and sib_share[node] > 0:
                    hidden = 1.0 - np.sqrt(1.0 - sib_share[node])
                    for i in range(size):
                        for j in range(size):
                            root[i, j] = (1.0 if i == j else 0.0) - hidden * confounded[i, j]
                    multiply(total, root, size, size, size, half)
                    multiply_transposed(root, half, size, size, size, total)
                pack(total, size, packed)
                message = to_dam[node] if side else to_sire[node]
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
        groups: int,
        parents: np.ndarray,
        mendelian: np.ndarray,
        sib_share: np.ndarray,
        confounded: np.ndarray,
        inbreeding: np.ndarray,
        information: np.ndarray,
        to_sire: np.ndarray,
        to_dam: np.ndarray,
        functions: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Leaves each node's total in `information`.

        Her records reduce her sire's error by the factor K = PEV · prior⁻¹, but not where she is compared with his
        other daughters: with τ their share, the factor is K + τ(I − K)Q. Related parents' errors are correlated, by
        their relationship 2F times what is unknown of each.
        """
        (size,) = settle(known, sizes)
        of_sire, of_dam, prior = scratch_matrix(size, size), scratch_matrix(size, size), scratch_matrix(size, size)
        error, k, half = scratch_matrix(size, size), scratch_matrix(size, size), scratch_matrix(size, size)
        row, packed = scratch(size), scratch(triangle(size))
        information, confounded = shaped(information, (triangle(size),)), shaped(confounded, (size,))
        for node in range(first, last):
            for side in range(2):
                parent = parents[node, side]
                if parent < groups:
                    clear_matrix(error, size, size)
                else:
                    message = to_dam[node] if side else to_sire[node]
                    for j in range(triangle(size)):
                        packed[j] = information[parent, j] - message[j]
                    unpack(packed, size, error)
                    invert(error, size, row)
                for i in range(size):
                    for j in range(size):
                        of_sire[i, j], of_dam[i, j] = of_dam[i, j] if side else 0.0, error[i, j]
            for i in range(size):
                for j in range(size):
                    prior[i, j] = (mendelian[node] if i == j else 0.0) + 0.25 * (of_sire[i, j] + of_dam[i, j])
            if inbreeding[node] > 0:
                unknown = 0.0
                for j in range(size):
                    unknown += of_sire[j, j] / size
                for i in range(size):
                    for j in range(size):
                        prior[i, j] += inbreeding[node] * min(unknown, 1.0) * of_dam[i, j]
            invert(prior, size, row)
            unpack(information[node], size, error)
            for i in range(size):
                for j in range(size):
                    error[i, j] += prior[i, j]
            pack(error, size, information[node])
            invert(error, size, row)
            if sib_share[node] > 0:
                # (K + E)V(K + E)′ − KVK′ is the symmetric part of EV(2K + E)′. All but V are held transposed.
                multiply(prior, error, size, size, size, k)
                multiply_transposed(confounded, k, size, size, size, half)
                for i in range(size):
                    for j in range(size):
                        extra = sib_share[node] * (confounded[j, i] - half[i, j])
                        prior[i, j], k[i, j] = 2.0 * k[i, j] + extra, 0.25 * extra
                multiply(of_sire, prior, size, size, size, half)
                multiply_transposed(k, half, size, size, size, prior)
                for i in range(size):
                    for j in range(size):
                        error[i, j] += prior[i, j]
            for number in range(len(functions)):
                out[node, number] = quadratic_form(error, size, functions[number])

    return receive
