"""Each kernel of the solver against the dense equations, on data cut into several parts."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag, eigvalsh

from rrtdm_cli.equations.diagonal import diagonal_blocks, genetic_information, nested_blocks
from rrtdm_cli.equations.orthonormal_curves import has_curves, orthonormal_curves
from rrtdm_cli.equations.projection import project
from rrtdm_cli.equations.record_rows import RecordRows
from rrtdm_cli.kernels import threads
from rrtdm_cli.machine.memory import MemoryGuard
from rrtdm_cli.solvers.preconditioner.herd_factors import herd_blocks, herd_equations
from rrtdm_cli.solvers.preconditioner.pedigree_sweep import _COMPENSATION, Sweep
from rrtdm_cli.solvers.preconditioner.ridged_factor import WholeFactor
from rrtdm_cli.solvers.preconditioner.thorough import ThoroughPreconditioner
from rrtdm_cli.solvers.preconditioner.usual import Preconditioner
from tests.reference.equations import absorbed_equations, packed
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case

# The last is compiled for its own sizes, as large data are.
CASES = [(0, False), (2, False), (5, False), (7, False), (9, False), (11, False), (14, False), (12, True)]


@pytest.fixture(scope="module", params=CASES, ids=str)
def twins(request, tmp_path_factory):
    seed, large = request.param
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "part_count", lambda length, least: 4)
        patch.setattr("rrtdm_cli.equations.packing.sorting.is_large", lambda *_: large)
        job, equations = packed(case := random_case(seed), tmp_path_factory.mktemp("case"))
    assert len(equations.datum.records.parts) > 1 and len(equations.datum.families.parts) > 1
    return equations, *absorbed_equations(job, equations, DenseModel(case))


def assert_close(found, wanted, tolerance=1e-9):
    np.testing.assert_allclose(found, wanted, atol=tolerance * np.abs(wanted).max())


def test_product_and_residual(twins):
    equations, c, b = twins
    x, out = np.random.default_rng(1).normal(size=len(b)), np.full(len(b), np.nan)
    assert equations.multiply(x, out) == pytest.approx(x @ c @ x)
    assert_close(out, c @ x)
    equations.residual(x, out)
    assert_close(out, b - c @ x)


def test_projection_on_any_sums(twins, monkeypatch):
    monkeypatch.setattr("rrtdm_cli.equations.projection._COWS_AT_ONCE", 3)
    monkeypatch.setattr("rrtdm_cli.equations.projection._ENTRIES_A_COW", 10**9)
    equations, c, _ = twins
    blocks = (equations.design.genetic, *equations.design.blocks)
    sums = {block: np.arange(block.levels, dtype=np.int32) % 3 for block in blocks}
    w = block_diag(*(np.kron(np.eye(sums[block].max() + 1)[sums[block]], np.eye(block.size)) for block in blocks))
    assert_close(project(equations, sums), w.T @ c @ w)


def test_single_precision_takes_the_same_product_and_an_exact_residual(twins):
    equations, c, b = twins
    x, out = np.random.default_rng(1).normal(size=len(b)).astype(np.float32), np.full(len(b), np.nan, np.float32)
    assert equations.multiply(x, out) == pytest.approx(x @ c @ x, rel=1e-5)
    assert_close(out, c @ x, 1e-5)
    equations.residual(x, out)
    assert_close(out, b - c @ x, 3e-7)


def stretch_blocks(equations, block, sum_of_level):
    """Σ X′MX over the stretches of each cow's records that stay in one sum, and in one parity if the effect does."""
    records, absorbed = equations.datum.records, equations.structure.absorbed
    blocks = np.zeros((sum_of_level.max() + 1, block.size, block.size))
    for part in records.parts:
        first, last = records.cows_of(part)
        starts = records.run_record[records.cow_run[first : last + 1]] - records.records_of(part).start
        for chosen in map(np.arange, starts[:-1], starts[1:]):
            rows, count = RecordRows(equations, part, chosen), len(chosen) * equations.structure.traits
            z = sum((rows.dense(name).reshape(count, -1) for name in absorbed), np.zeros((count, 1)))
            m = np.linalg.inv(np.eye(count) + z @ z.T)
            parity = records.class_parity[records.cell[records.records_of(part)][chosen, 1]]
            for effect in block.effects:
                place = np.append(sum_of_level, -1)[rows.levels(effect)]
                keys = [place, np.minimum(parity, equations.structure.parities_of(effect) - 1)]
                stretch = np.cumsum(np.diff(keys, prepend=-2).any(axis=0))
                for number in np.unique(stretch[place >= 0]):
                    x = (rows.dense(effect) * (stretch == number)[:, None, None]).reshape(count, -1)
                    blocks[place[stretch == number][0]] += x.T @ m @ x
    return blocks + (block.type == "random") * np.bincount(sum_of_level)[:, None, None] * np.eye(block.size)


def test_diagonal_blocks_of_levels_and_of_sums(twins):
    equations, c, _ = twins
    for block in equations.design.blocks:
        sums = [np.arange(block.levels, dtype=np.int32) // size for size in (1, 2, 6)]
        for found, sum_of_level in zip(nested_blocks(equations, block, sums[1:]), sums, strict=True):
            assert_close(found, stretch_blocks(equations, block, sum_of_level))
        if len(block.effects) == equations.structure.parities_of(block.effects[0]) == 1:
            own = c[block.start : block.stop, block.start : block.stop].reshape((block.levels, block.size) * 2)
            ratios = np.einsum("lii->l", diagonal_blocks(equations, block)) / np.einsum("lili->l", own)
            assert np.all((ratios > 0.8) & (ratios < 3))


@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-5), (np.float32, 0.03)], ids=["double", "rough"])
def test_the_sweep_is_its_block_factorisation(twins, dtype, tolerance):
    equations, c, _ = twins
    families, size, d = equations.datum.families, equations.design.genetic.size, equations.prior.precision
    information, identity = genetic_information(equations), np.eye(size)
    psi = np.zeros((len(families), size, size))
    psi[:, *np.tril_indices(size)] = information
    psi += np.tril(psi, -1).mT
    if equations.structure.genetic == equations.structure.direct:
        blocks = np.einsum("lilj->lij", c[: psi[:, 0].size, : psi[:, 0].size].reshape((len(psi), size) * 2))
        assert_close(psi - psi[:, :1, :1] * identity, blocks - blocks[:, :1, :1] * identity, 1e-6)

    inverses, upward = np.empty_like(psi), np.zeros((len(psi), size, len(psi), size))
    for node in reversed(range(len(psi))):
        inverses[node] = np.linalg.inv(psi[node] + d[node] * identity)
        for parent in families.parents[node][families.parents[node] >= 0]:
            psi[parent] += _COMPENSATION / 4 * (d[node] * identity - d[node] ** 2 * inverses[node])
            upward[parent, :, node] += d[node] / 2 * inverses[node]
    gather = np.linalg.inv(np.eye(len(psi) * size) - upward.reshape(len(psi) * size, -1))

    generator, cohort = np.random.default_rng(2), np.arange(len(psi), dtype=np.int32) % 2
    r, corrections, z = (
        generator.normal(size=psi.shape[:2]).astype(dtype),
        generator.normal(size=(2, size)),
        np.full(psi.shape[:2], np.nan, dtype),
    )
    wanted = (gather.T @ block_diag(*inverses) @ gather @ r.ravel()).reshape(r.shape)
    sweep = Sweep(equations.prior, information, cohort, rough=dtype is np.float32)
    energy, sums = sweep.up(r, z)
    assert sweep.down(z, corrections) == pytest.approx(np.linalg.norm(z, axis=1).max())
    assert_close(z, wanted + corrections[cohort], tolerance)
    assert_close(sums, np.eye(2)[cohort].T @ r)
    assert energy == pytest.approx(np.sum(r * wanted), rel=tolerance)
    assert energy == pytest.approx(np.sum(r * (z - corrections[cohort])), rel=1e-5)


def as_matrix(apply, shape):
    """Of a linear `apply(r, z)`."""
    units, images = np.eye(np.prod(shape)), np.empty((np.prod(shape),) * 2)
    for unit, image in zip(units, images, strict=True):
        apply(unit.reshape(shape), image.reshape(shape))
    return images


@pytest.mark.parametrize(("rough", "share"), [(False, 1), (True, 1), (True, 1e-4)], ids=["double", "rough", "faint"])
def test_the_projected_sweep_is_never_too_small(twins, rough, share):
    """Or what is taken off the preconditioner could leave it indefinite."""
    equations, _, _ = twins
    nodes, size = len(equations.datum.families), equations.design.genetic.size
    cohort, information = np.arange(nodes, dtype=np.int32) % 3, np.float32(share) * genetic_information(equations)
    sweep = Sweep(equations.prior, information, cohort, rough=rough, projecting=True)
    w = np.kron(np.eye(3)[cohort], np.eye(size))
    wanted = w.T @ np.linalg.solve(as_matrix(sweep.solve, (nodes, size)), w)
    ratios = eigvalsh(sweep.projected(equations.prior), wanted)
    assert ratios.min() > (0.98 if rough else 0.9999)
    assert ratios.max() < 1.1 or equations.prior.fixed_groups


def test_taking_off_the_overlap_narrows_the_spectrum(twins, monkeypatch):
    monkeypatch.setattr("rrtdm_cli.solvers.preconditioner.level_sums.most_sums", lambda size: 9)
    equations, c, b = twins
    values, vectors = np.linalg.eigh(c)
    root, usual = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-10 * values[-1]], Preconditioner(equations)
    spectrum = np.linalg.eigvalsh(root.T @ as_matrix(usual.apply, b.shape) @ root)
    usual._overlaps.clear()
    before = np.linalg.eigvalsh(root.T @ as_matrix(usual.apply, b.shape) @ root)
    assert 0.5 * before[0] < spectrum[0] and spectrum[-1] < before[-1]


def test_the_equations_within_herds(twins):
    equations, c, _ = twins
    blocks = herd_blocks(equations)
    own = np.concatenate([np.arange(block.start, block.stop) for block in blocks])
    herd = np.concatenate([np.repeat(equations.datum.places[block.effects[0]].herd, block.size) for block in blocks])
    matrix, _ = herd_equations(equations, sparse.eye_array(len(own), format="csr"))
    assert_close(matrix.toarray(), c[np.ix_(own, own)] * (herd[:, None] == herd))


def test_curves_become_orthonormal_on_their_own_records(twins):
    equations, _, _ = twins
    for block in (block for block in equations.design.blocks if has_curves(equations, block)):
        curves = orthonormal_curves(equations, block, np.arange(block.levels))
        products = curves.combinations.mT @ diagonal_blocks(equations, block, absorb=False) @ curves.combinations
        assert_close(products, (curves.lengths > 1e-10)[:, :, None] * np.eye(block.size), 1e-6)


def test_the_whole_factor_all_but_inverts(twins):
    equations, c, b = twins
    z = np.empty_like(b)
    WholeFactor(equations, MemoryGuard("m", "cure")).apply(b, z)
    assert_close(c @ z, b, 1e-6)


def thorough(equations):
    return ThoroughPreconditioner(equations, MemoryGuard("m", "cure"))


@pytest.mark.parametrize("kind", [Preconditioner, thorough])
def test_the_preconditioner_is_symmetric_and_positive(twins, kind):
    equations, c, _ = twins
    preconditioner = kind(equations)
    r = np.ascontiguousarray((c @ np.random.default_rng(3).normal(size=(len(c), 4))).T)
    z = np.full_like(r, np.nan)
    energies = [preconditioner.apply(*pair)[0] for pair in zip(r, z, strict=True)]
    assert_close(r @ z.T, z @ r.T, 1e-7)
    assert_close(energies, np.diag(r @ z.T), 1e-7)
    assert np.linalg.eigvalsh(r @ z.T)[0] > 0
