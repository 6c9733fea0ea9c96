"""The messages in lanes against one row after another, in the form of the paper."""

import numpy as np
import pytest

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import symmetric
from rrtdm_cli.pedigree.families import arrange_families
from rrtdm_cli.pedigree.pedigree import Pedigree
from rrtdm_cli.proofs.reliability import message_order
from rrtdm_cli.proofs.reliability.full_sibs import FAMILY, NO_VARIANCE, SIB, make_network
from rrtdm_cli.proofs.reliability.pedigree_passes import Relatives, Unknowns, left_unknown, pass_messages

inv = np.linalg.inv


def random_network(generator, animals=400):
    """With full sibs, dams of many, and unknown parents."""
    number, unknown = np.arange(animals), np.full(animals, -1, np.int32)
    sire = np.where(number > 20, generator.integers(np.maximum(number // 20, 1)) * 20, -1)
    dam = np.where(number > 40, generator.integers(np.maximum(number // 2, 1)) * 2 + 1, -1)
    for parent in (sire, dam):
        parent[generator.random(animals) < 0.2] = -1
    twin = np.flatnonzero(generator.random(animals - 1) < 0.15)
    sire[twin + 1], dam[twin + 1] = sire[twin], dam[twin]
    variance = generator.uniform(0.4, 1, animals)
    pedigree = Pedigree(sire.astype(np.int32), dam.astype(np.int32), unknown, unknown, variance, unknown)
    return make_network(arrange_families(pedigree, unknown, least_nodes=64), join_sibs=True)


def row_by_row(network, unknowns, own, relatives):
    """Each row's information with its progeny's, its error covariance, and the core's information from daughters."""
    (kind, parents, _, mendelian), core, q = network.links, network.core, relatives.confounded
    genetic, lasting, size = unknowns.sizes
    identity = np.eye(size)

    def passed_from(row, side):
        return unknowns.transmissions[2 if kind[row] == SIB else side]

    def sampling(row):
        of_dam = 1 if parents[row, 1] < 0 else NO_VARIANCE
        return np.diag([mendelian[row]] * genetic + [1] * (lasting - genetic) + [of_dam] * (size - lasting))

    def message(row, side, psi, of_mate, lost):
        noise, t = sampling(row), passed_from(row, 1 - side)
        noise = noise + (parents[row, 1 - side] >= 0) * t @ inv(of_mate + identity) @ t.T
        shown = passed_from(row, side) @ (identity - (1 - np.sqrt(1 - float(lost[row, side]))) * q)
        return shown.T @ inv(identity + psi @ noise) @ psi @ shown

    daughters, ahead, sent = np.zeros_like(own), np.zeros_like(own), np.zeros((len(own), 2, size, size))
    for row in reversed(range(len(own))):
        if parents[row, side := int(kind[row] == SIB)] >= 0:
            psi = daughters[row] if kind[row] == FAMILY else own[row]
            ahead[row] = message(row, side, psi, own[parents[row, 1 - side]], relatives.lost_ahead)
            daughters[parents[row, side]] += ahead[row]
    total = own.copy()
    for row in reversed(range(len(own))):
        sire, dam = parents[row]
        of_sire = total[sire] if row < core else own[sire] + daughters[sire] - ahead[row]
        mates = (own[dam] if dam < core <= row else total[dam].copy(), of_sire.copy())
        for side in np.flatnonzero(parents[row] >= 0):
            sent[row, side] = message(row, side, total[row], mates[side], relatives.lost)
            total[parents[row, side]] += sent[row, side]

    precision, errors = np.zeros_like(own), np.zeros_like(own)
    for row in range(len(own)):
        a, unknown_in_sire = sampling(row), 0
        x, o = a.copy(), a.copy()
        for side in np.flatnonzero(parents[row] >= 0):
            parent, t = parents[row, side], passed_from(row, side)
            v = inv(precision[parent] - sent[row, side]) + errors[parent] - inv(precision[parent])
            related = (
                relatives.inbreeding[row] * min(unknown_in_sire, 1) * np.pad(v[:genetic, :genetic], (0, size - genetic))
            )
            unknown_in_sire, u = np.diag(v)[:genetic].mean(), t @ v @ t.T
            left = identity - float(relatives.shared[row, side]) * total[row].any() * q
            a, x, o = a + related + u, x + related + left @ u, o + related + left @ u @ left.T
        precision[row] = inv(o) + total[row]
        errors[row] = a - x.T @ inv(identity + total[row] @ o) @ total[row] @ x
    return total, errors, daughters[:core]


@pytest.mark.parametrize(
    ("genetic", "lasting", "from_dam", "large"),
    [(1, 0, 0, False), (2, 0, 0, False), (4, 0, 0, False), (2, 1, 1, False), (3, 2, 2, False), (9, 0, 0, True)],
)
def test_messages_are_those_of_one_row_after_another(monkeypatch, genetic, lasting, from_dam, large):
    monkeypatch.setattr(message_order, "_ROWS_A_STRETCH", 30)
    generator = np.random.default_rng(genetic)
    network, size = random_network(generator), genetic + lasting + from_dam
    count, kind = len(network), network.links.kind
    assert min(map(len, network.of_parts)) > 1 and 0 < np.sum(kind[: network.core] == FAMILY) < np.sum(kind == FAMILY)
    unknowns = Unknowns(genetic, np.linalg.qr(generator.normal(size=(size - from_dam, from_dam)))[0].T.copy())
    roots = (
        generator.normal(size=(count, size, 2)) * ((generator.random(count) < 0.7) & (kind != FAMILY))[:, None, None]
    )
    information = np.ascontiguousarray((roots @ roots.mT)[:, *np.tril_indices(size)], np.float32 if large else float)
    shares = (generator.uniform(0.01, 0.8, (3, count, 2)) * (generator.random((3, count, 1)) < 0.7)).astype(np.float32)
    confounded = unknowns.widen(generator.uniform(0, 1 / genetic, (genetic, genetic)))
    relatives = Relatives(*shares, generator.uniform(0, 0.1, count).astype(np.float32), confounded)
    functions = np.linalg.qr(generator.normal(size=(size, size)))[0][:5]

    total, errors, daughters = row_by_row(network, unknowns, symmetric(information), relatives)
    found = []
    for thread_count in (1, 3):
        threads.set_threads(thread_count)
        with_progeny = information.copy()
        found.append((*pass_messages(network, unknowns, with_progeny, functions, relatives, large), with_progeny))
    threads.set_threads(None)
    assert all(map(np.array_equal, *found))
    after_all, from_daughters, with_progeny = found[0]
    close = {"atol": 1e-5, "rtol": 1e-5} if large else {"atol": 1e-7, "rtol": 0}
    np.testing.assert_allclose(symmetric(with_progeny), total, **close)
    np.testing.assert_allclose(
        after_all, np.einsum("fi,nij,fj->nf", functions, errors[network.row], functions), **close
    )
    in_core = network.row[network.row < network.core]
    np.testing.assert_allclose(symmetric(from_daughters), daughters[in_core, :genetic, :genetic], **close)
    wanted = np.einsum("fi,nij,fj->nf", functions, inv(total + np.eye(size)), functions)
    np.testing.assert_allclose(left_unknown(with_progeny, functions, large), wanted, **close)
