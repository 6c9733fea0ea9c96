"""Ever stronger and dearer preconditioners, of which the next is taken when the rounds stall."""

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.errors import InputError
from rrtdm_cli.machine.allowance import Allowance
from rrtdm_cli.solvers.footprint import solver_bytes
from rrtdm_cli.solvers.preconditioner.herd_factors import herd_blocks
from rrtdm_cli.solvers.preconditioner.ridged_factor import NoFactorError, WholeFactor
from rrtdm_cli.solvers.preconditioner.thorough import ThoroughPreconditioner, has_own_genes, thorough_bytes
from rrtdm_cli.solvers.preconditioner.usual import Preconditioner
from rrtdm_cli.solvers.system import Precondition

RUNGS = ("usual", "thorough", "factor")
_THOROUGH, _FACTOR = 1, 2

_PATIENCE = 140  # rounds; about what making the thorough one and its rounds cost together
_UNKNOWNS_OF_PATIENCE = 15  # an animal; beyond these the cost grows faster than a round's
_MOST_PATIENCE = 1500
_EQUATIONS_A_ROUND_OF_PATIENCE = 500  # before the factor, whose cost grows faster than the equations
_MOST_FACTOR_EQUATIONS = 1_000_000


class NeedsOneProcessError(Exception):
    """The factors are not divided among ranks. Raised on all of them, if the first has the memory."""


class Ladder:
    def __init__(self, equations: Equations, with_factor: bool, allowance: Allowance, single: bool) -> None:
        self._allowance = allowance
        self._equations, self.usual = equations, Preconditioner(equations, single=single)
        self.preconditioner: Precondition = self.usual
        self.rung = 0
        self._left = [_THOROUGH] if has_own_genes(equations) or herd_blocks(equations) else []
        self._left += [_FACTOR] if with_factor and equations.count <= _MOST_FACTOR_EQUATIONS else []

    @property
    def patience(self) -> int | None:
        """The rounds that this rung may be expected to take before the next is worth its cost."""
        if not self._left:
            return None
        rounds = _PATIENCE * max(1, self._equations.design.genetic.size / _UNKNOWNS_OF_PATIENCE)
        for_factor = self._equations.count / _EQUATIONS_A_ROUND_OF_PATIENCE if self._left[0] == _FACTOR else 0
        return int(min(max(rounds, for_factor), _MOST_PATIENCE))

    def reaches(self, rung: int) -> bool:
        return rung in self._left

    def climb(self, rung: int | None = None) -> str | None:
        """To the next rung, or to that one. Returns why not, if it stays where it is."""
        rung = rung or self._left[0]
        self._left = [higher for higher in self._left if higher > rung]
        try:
            self._check_memory(rung)
            self.preconditioner = (ThoroughPreconditioner if rung == _THOROUGH else WholeFactor)(
                self._equations, self._allowance
            )
        except (InputError, NoFactorError) as error:
            return str(error)
        self.rung = rung
        return None

    def _check_memory(self, rung: int) -> None:
        equations, ranks, refusal = self._equations, self._equations.datum.ranks, ""
        needed = thorough_bytes(equations) if rung == _THOROUGH else 0
        needed += solver_bytes(equations) if ranks.count > 1 else 0
        try:
            self._allowance.require(int(ranks.sum(needed)))
        except InputError as error:
            refusal = str(error)
        if refusal := ranks.gather(refusal)[0]:
            raise NoFactorError(refusal)
        if ranks.count > 1:
            raise NeedsOneProcessError
