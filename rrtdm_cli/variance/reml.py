"""Average-information REML.

The score for a change dV is ½[(Py)′dV(Py) − tr(P·dV)], and the information between two is ½(dV₁Py)′P(dV₂Py).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.variance.components import Matrices
from rrtdm_cli.variance.coordinates import Coordinates
from rrtdm_cli.variance.factored import Factored
from rrtdm_cli.variance.held_entries import HeldEntry, keeping
from rrtdm_cli.variance.iterated import Iterated
from rrtdm_cli.variance.newton_step import anderson_weights, constrained_step
from rrtdm_cli.variance.problem import Problem, Solution
from rrtdm_cli.variance.triangles import to_matrices, to_vector

Solver = Callable[[Covariances], Factored | Iterated]

STEPS = ("start", "extrapolated", "ai", "short ai", "em")

_CAUTIOUS_KEEP = 0.2  # far from the maximum, a step leaves at least this share of every variance
_NEAR = 3.0  # standard errors, within which the information matrix hardly changes
_WIDEST_START = 100.0  # residual variances; a unit matrix for powers of the day can mean a billion
_MEMORY = 12  # iterations
_SINGULAR = 1e-9  # an eigenvalue of the information, scaled to a unit diagonal
_ROUNDING = 1e-6  # of the log-likelihood


class Row(NamedTuple):
    step: float  # its place in STEPS
    length: float  # in standard errors
    log_likelihood: float  # NaN without exact traces


@dataclass(frozen=True)
class State:
    """All that is needed to go on, to the last bit."""

    scale: np.ndarray  # of each trait's starting variances
    positions: np.ndarray  # (iterations remembered, coordinates), the present one last
    scores: np.ndarray
    steps: np.ndarray  # from each of those, with the present information
    information: np.ndarray
    drift: float  # standard errors moved since the information was computed
    keep: float
    history: np.ndarray  # of Rows

    @property
    def position(self) -> np.ndarray:
        return self.positions[-1]

    @property
    def score(self) -> np.ndarray:
        return self.scores[-1]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def log_likelihood(self) -> float:
        return float(Row(*self.history[-1]).log_likelihood)


@dataclass(frozen=True)
class Fit:
    state: State
    coordinates: Coordinates
    distance: float  # from the maximum: the most that the next step would move anything, in its standard errors
    converged: bool

    @property
    def matrices(self) -> Matrices:
        matrices = self.coordinates.matrices(self.state.position)
        for entry in self.coordinates.held:  # without the rounding
            matrix = matrices[self.coordinates.components.index(entry.component)]
            matrix[entry.row, entry.column] = matrix[entry.column, entry.row] = entry.value
        return matrices

    @property
    def parameters(self) -> int:
        return int(self.informed.sum()) - len(self.coordinates.held)

    @property
    def informed(self) -> np.ndarray:
        return _informed(self.state.information)

    def is_estimable(self, jacobian: np.ndarray) -> np.ndarray:
        """For each function with these derivatives (functions, coordinates)."""
        return np.abs(jacobian[:, ~self.informed]).sum(axis=1) <= 1e-9 * np.abs(jacobian).sum(axis=1)

    def standard_errors(self, jacobian: np.ndarray) -> np.ndarray:
        """NaN where there is none, as for what is held, or a matrix with more rows than its effect has levels."""
        scale, values, vectors = _spectrum(self.state.information, self.informed)
        along, held = (rows[:, self.informed] / scale @ vectors for rows in (jacobian, self.coordinates.constraints))
        shares, flat = np.square(along), values < _SINGULAR
        defined = self.is_estimable(jacobian) & (shares[:, flat].sum(axis=1) <= 1e-6 * shares.sum(axis=1))
        along, held = (rows[:, ~flat] / np.sqrt(values[~flat]) for rows in (along, held))
        fixed = np.linalg.qr(held.T)[0]
        errors = np.linalg.norm(along - along @ fixed @ fixed.T, axis=1)
        return np.where(defined & (errors > 1e-7 * np.linalg.norm(along, axis=1)), errors, np.nan)


class _Point(NamedTuple):
    log_likelihood: float
    score: np.ndarray
    information: np.ndarray | None


class Reml:
    """`what` names the model in messages."""

    def __init__(
        self, problem: Problem, solver: Solver, what: str, held: Sequence[HeldEntry], state: State | None
    ) -> None:
        self._problem, self._solver = problem, solver
        scale = state.scale if state else self._scale(what)
        self._coordinates = Coordinates(problem, scale, held)
        if not self._coordinates.can_hold():
            raise InputError(
                f"{what}: no positive definite matrix has the values of `estimate.hold_at`; hold no variance next to "
                "0, and no covariance at a correlation of 1 or more"
            )
        self.state = state or self._begin(scale)
        self._require_identified(what)

    def fit(self, tolerance: float, max_iterations: int, after_iteration: Callable[[State], None]) -> Fit:
        while True:
            state, leap = self.state, self._extrapolated()
            distance = max(_length(step, state.information) for step in (state.steps[-1], *leap))
            if distance <= tolerance:
                return Fit(self._with_fresh_information(), self._coordinates, distance, True)
            moved = self._move(leap) if state.iterations < max_iterations else None
            if moved is None:
                return Fit(state, self._coordinates, distance, False)
            self.state = moved
            after_iteration(moved)

    def _scale(self, what: str) -> np.ndarray:
        """A trait's best factor is y′Py / (n − p), with the traits apart. Simulated records give n − p near enough."""
        problem, values = self._problem, self._problem.datum.records.values
        apart = problem.covariances(
            [one.of(problem.start) * np.equal.outer(one.traits, one.traits) for one in problem.free]
        )
        solver, simulated = self._solver(apart), problem.simulate(apart, np.random.default_rng(0)).values
        problem.require_variation(solution := solver.solve(values), what)
        expected = np.sum(simulated * solver.solve(simulated).weighted, axis=0)
        ratio = np.sum(values * solution.weighted, axis=0) / np.maximum(expected, 1)
        off = (ratio > 0) & (np.abs(np.log(ratio.clip(1e-300))) > np.where(expected > 10, 0.25, 3))
        return np.where(off, ratio, 1.0)

    def _begin(self, scale: np.ndarray) -> State:
        roots = [np.sqrt(scale)[list(component.traits)] for component in self._problem.free]
        start = [one.of(self._problem.start) * np.outer(r, r) for one, r in zip(self._problem.free, roots, strict=True)]
        position = self._coordinates.clipped(self._coordinates.of(start), _WIDEST_START)
        point = self._evaluate(position, True)
        assert point is not None and point.information is not None
        step = self._step(position, point.score, point.information)
        past, history = (np.array([one]) for one in (position, point.score, step)), [Row(0, 0, point.log_likelihood)]
        return State(
            scale, next(past), next(past), next(past), point.information, 0.0, _CAUTIOUS_KEEP, np.array(history)
        )

    def _step(self, position: np.ndarray, score: np.ndarray, information: np.ndarray, keep: float = 0.0) -> np.ndarray:
        room = [(1 - keep) * slack for slack in self._coordinates.slack(position)]
        return constrained_step(score, _invertible(information), room, self._coordinates.constraints)

    def _extrapolated(self) -> list[np.ndarray]:
        """The step to where the remembered iterations point, if there are any and it leads uphill."""
        state = self.state
        if len(state.steps) < 2:
            return []
        weights = anderson_weights(state.steps, _invertible(state.information))
        position = weights @ state.positions
        change = position + self._step(position, weights @ state.scores, state.information) - state.position
        uphill = change @ state.information @ state.steps[-1] > 0
        return [change] if uphill and self._relative_change(state.position + change) < 0.5 else []

    def _move(self, leap: list[np.ndarray]) -> State | None:
        """By the first of the steps that raises the likelihood."""
        state = self.state
        for kind, change in self._candidates(leap):
            position, length = self._coordinates.clipped(state.position + change), _length(change, state.information)
            share = self._relative_change(position)
            stale = state.drift + length > _NEAR or kind in ("short ai", "em") or share > 0.1
            point = self._evaluate(position, stale, state.log_likelihood - _ROUNDING)
            if point is None:
                continue
            gain = point.log_likelihood - state.log_likelihood
            if np.isnan(gain) and (gain := (state.score + point.score) @ change / 2) < 0 and kind != "em":
                continue

            failed = kind != ("extrapolated" if leap else "ai")
            recent = slice(-1 if failed or share > 0.2 else -_MEMORY, None)
            positions = np.vstack([state.positions, position])[recent]
            scores = np.vstack([state.scores, point.score])[recent]
            information = state.information if point.information is None else point.information
            steps = [] if stale else list(state.steps[len(state.steps) + 1 - len(scores) :])
            steps += [self._step(positions[i], scores[i], information) for i in range(len(steps), len(scores))]
            trusted = not failed and gain > (state.score @ change - length**2 / 2) / 2
            keep, drift = state.keep**2 if trusted else _CAUTIOUS_KEEP, 0.0 if stale else state.drift + length
            history = np.vstack([state.history, Row(STEPS.index(kind), length, point.log_likelihood)])
            return State(state.scale, positions, scores, np.array(steps), information, drift, keep, history)
        return None

    def _relative_change(self, position: np.ndarray) -> float:
        """With few records, a step of one standard error can double a variance, and so quarter its information."""
        old, new = (to_matrices(at, self._coordinates.sizes) for at in (self.state.position, position))
        return max(float(np.linalg.norm(b - a) / np.linalg.norm(a)) for a, b in zip(old, new, strict=True))

    def _candidates(self, leap: list[np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
        state, coordinates, step = self.state, self._coordinates, self.state.steps[-1]
        yield from (("extrapolated", change) for change in leap)
        if _length(step, state.information) > 0.5:
            step = self._step(state.position, state.score, state.information, state.keep)
        yield "ai", step
        yield "short ai", step / 4
        now = to_matrices(state.position, coordinates.sizes)
        counts = [max(self._problem.count(component), 1) for component in self._problem.free]

        def em_step(score: np.ndarray) -> np.ndarray:
            slopes = to_matrices(score, coordinates.sizes)
            return to_vector(
                [2 * theta @ slope @ theta / n for theta, slope, n in zip(now, slopes, counts, strict=True)]
            )

        held = coordinates.constraints
        yield "em", keeping(held, em_step(state.score), np.reshape([*map(em_step, held)], held.shape).T)

    def _evaluate(self, position: np.ndarray, inform: bool, least: float = -np.inf) -> _Point | None:
        """None as soon as the log-likelihood is known to be below `least`."""
        solver, solution = self._solved(position)
        log_likelihood = solver.log_likelihood(solution) if isinstance(solver, Factored) else np.nan
        if log_likelihood < least:
            return None
        information = self._information(solver, solution) if inform else None
        observed = self._coordinates.of_gradients(self._problem.products(solver.design, solution, solution))
        score = (observed - self._coordinates.of_gradients(solver.expected_products())) / 2
        return _Point(log_likelihood, score, information)

    def _solved(self, position: np.ndarray) -> tuple[Factored | Iterated, Solution]:
        solver = self._solver(self._problem.covariances(self._coordinates.matrices(position)))
        return solver, solver.solve(self._problem.datum.records.values)

    def _information(self, solver: Factored | Iterated, solution: Solution) -> np.ndarray:
        problem, design = self._problem, solver.design
        working = (problem.working_values(design, solution, *one) for one in self._coordinates.directions())
        products = (problem.products(design, solution, other) for other in solver.solve_roughly(working))
        columns = np.array([self._coordinates.of_gradients(matrices) for matrices in products])
        information, held = (columns + columns.T) / 4, self._coordinates.constraints
        # What is held is known. Information about it changes no step, and tells apart what the records alone cannot.
        own = np.square(held) @ np.diag(information)
        return information + held.T * np.where(own > 1e-12 * information.max(), own, information.max()) @ held

    def _with_fresh_information(self) -> State:
        if self.state.drift < 0.01:
            return self.state
        return replace(self.state, information=self._information(*self._solved(self.state.position)), drift=0.0)

    def _require_identified(self, what: str) -> None:
        """An effect with few levels also makes the information singular, but simulated records mend that."""
        problem, information, informed = self._problem, self.state.information, _informed(self.state.information)
        if not informed.any():
            raise InputError(f"{what}: the fixed effects leave nothing to estimate from; use more records")
        covariances = problem.covariances(self._coordinates.matrices(self.state.position))
        flat_before, random = len(information) + 1, np.random.default_rng(0)
        while True:
            _, values, vectors = _spectrum(information, informed)
            flat = vectors[:, values < _SINGULAR]
            if flat.shape[1] == 0:
                return
            if flat.shape[1] >= flat_before:
                break
            solver, flat_before = self._solver(covariances), flat.shape[1]
            simulated = solver.solve(problem.simulate(covariances, random).values)
            information = information + self._information(solver, simulated)
        labels = np.array([component.label for component, _ in self._coordinates.directions()])[informed]
        tied = ", ".join(dict.fromkeys(labels[np.abs(flat).max(axis=1) > 0.01]))
        raise InputError(
            f"{what}: the records cannot tell apart the components of {tied}; "
            "name one of them in `estimate.hold`, or use fewer effects, fewer terms or more records"
        )


def _spectrum(information: np.ndarray, informed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scale that gives it a unit diagonal, and then its eigenvalues and eigenvectors."""
    scale = np.sqrt(np.diag(information)[informed])
    return scale, *np.linalg.eigh(information[np.ix_(informed, informed)] / np.outer(scale, scale))


def _length(step: np.ndarray, information: np.ndarray) -> float:
    return float(np.sqrt(max(step @ information @ step, 0)))


def _informed(information: np.ndarray) -> np.ndarray:
    """Which coordinates the records tell anything of; not so the covariance of traits that never meet."""
    diagonal = np.diag(information)
    return diagonal > max(1e-14 * diagonal.max(), 1e-14)


def _invertible(information: np.ndarray) -> np.ndarray:
    """Coordinates without information are tied to where they are. Rough solves can leave an eigenvalue below 0."""
    informed, diagonal = _informed(information), np.diag(information)
    tied = np.where(np.outer(informed, informed), information, np.diag(np.full(len(informed), 1e6 * diagonal.max())))
    scale = np.outer(*[np.sqrt(np.diag(tied))] * 2)
    values, vectors = np.linalg.eigh(tied / scale)
    return (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T * scale
