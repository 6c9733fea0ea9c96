"""The pedigree's prior against the tabular relationships, and the equations under a prior that is no pedigree's."""

import numpy as np
import pytest
from scipy import sparse

from rrtdm_cli.equations.explicit import write_out
from rrtdm_cli.errors import InputError
from rrtdm_cli.machine.memory import MemoryGuard
from rrtdm_cli.proofs.diagnostics.explanation import explain
from rrtdm_cli.proofs.reliability.approximation import approximate
from rrtdm_cli.proofs.yield_deviations import yield_deviations
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.direct.cholesky import factorise
from rrtdm_cli.solvers.preconditioner.usual import Preconditioner
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.solvers.system import RecordSystem
from rrtdm_cli.solvers.witness import witness
from tests.reference.equations import absorbed_equations, node_names, packed
from tests.reference.mixed_model import DenseModel, gene_shares, relationships
from tests.reference.random_models import random_case


class DensePrior:
    """From any relationship matrix, by the definitions."""

    fixed_groups = marker_rows = 0

    def __init__(self, relationships, pedigree):
        self.pedigree, self.inverse, self.root = (
            pedigree,
            np.linalg.inv(relationships),
            np.linalg.cholesky(relationships),
        )

    def multiply(self, x, out):
        out[:] = self.inverse @ x
        return float(np.sum(x * out))

    def cross_products(self, one, other):
        return one.T @ self.inverse @ other

    def projected(self, sum_of_node, sums):
        return self.cross_products(*[np.eye(sums)[sum_of_node]] * 2)

    def diagonal(self):
        return np.diag(self.inverse)

    def matrix(self):
        return sparse.csr_array(self.inverse)

    def pattern(self):
        return sparse.csr_array(np.abs(self.inverse) > 1e-9)

    def group_shares(self):
        return np.empty((len(self.root), 0))

    def draw(self, values, group_variance=None):
        values[:] = self.root @ values

    def log_determinant(self):
        return np.linalg.slogdet(self.inverse)[1]


@pytest.fixture(params=range(4))
def twins(request, tmp_path):
    """The equations, their dense C and b, and the nodes' relationships with the random groups."""
    case = random_case(request.param, groups="random")
    (job, equations), dense = packed(case, tmp_path), DenseModel(case)
    groups, keys = len(dense.groups), case.config["pedigree"]
    shares = np.vstack([np.eye(groups), gene_shares(case.pedigree, dense.groups)])
    related = keys["groups"]["variance"] * shares @ shares.T
    related[groups:, groups:] += relationships(case.pedigree, keys.get("inbreeding", True))
    order = [[*dense.groups, *dense.animals].index(name) for name in node_names(job, equations, dense)]
    return equations, *absorbed_equations(job, equations, dense), related[np.ix_(order, order)]


def test_the_pedigrees_prior_is_the_dense_one(twins):
    equations, _, _, related = twins
    nodes = len(related)
    x, sums = np.random.default_rng(1).normal(size=(nodes, 3)), np.arange(nodes, dtype=np.int32) % 4

    def answers(prior):
        product, drawn = np.empty_like(x), x.copy()
        prior.draw(drawn)
        yield from (prior.multiply(x, product), product, drawn, prior.cross_products(x, x[:, :2]))
        yield from (prior.projected(sums, 4), prior.diagonal(), prior.matrix().toarray(), prior.log_determinant())

    twin = DensePrior(related, None)
    for ours, theirs in zip(answers(equations.prior), answers(twin), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert np.all(equations.prior.pattern().toarray() >= twin.pattern().toarray())


def test_the_solvers_take_a_dense_prior_and_pedigree_methods_refuse_it(twins):
    plain, c, b, related = twins
    genetic, markers = plain.design.genetic, np.random.default_rng(2).normal(size=(len(related), 12))
    prior = DensePrior(0.6 * related + 0.4 * markers @ markers.T / 12, plain.prior)
    by_pedigree = np.linalg.lstsq(c, b)[0]
    c[: genetic.stop, : genetic.stop] += np.kron(prior.inverse - np.linalg.inv(related), np.eye(genetic.size))
    exact = genetic.of(np.linalg.lstsq(c, b)[0])
    assert np.abs(exact - genetic.of(by_pedigree)).max() > 0.05

    equations = plain.varied(prior=prior)
    system = RecordSystem(equations, preconditioner := Preconditioner(equations))
    fit = iterate(system, Iteration.start(system, np.zeros(len(equations))), Stop(500))
    assert fit.converged and witness(equations, preconditioner, Stop(500)).fit.converged
    np.testing.assert_allclose(genetic.of(fit.x), exact, atol=1e-3)
    explicit = write_out(equations)
    direct = factorise(explicit, MemoryGuard("m", "cure")).solve(
        explicit.right_hand_side(equations.datum.records.values)
    )
    np.testing.assert_allclose(genetic.of(direct), exact, atol=1e-6)

    for method, arguments in (
        (approximate, (np.eye(genetic.size), None)),
        (yield_deviations, (fit.x, "genetic")),
        (explain, (fit.x, 0, np.zeros(genetic.size))),
    ):
        with pytest.raises(InputError, match="can use only the pedigree's relationships"):
            method(equations, *arguments)
