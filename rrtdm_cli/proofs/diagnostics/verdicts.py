"""What a validation test found, and when that counts as a failure."""

from dataclasses import dataclass

from rrtdm_cli.proofs.diagnostics.sampling_error import Bootstrap, Estimate

_SHOWN = 0.05  # the results give the 95% interval


@dataclass(frozen=True)
class Outcome:
    test: str
    count: int  # of bulls or cows
    statistic: float | None = None  # None if the test does not apply
    limit: float | None = None
    passed: bool | None = None
    interval: tuple[float, float] | None = None  # 95%
    note: str = ""

    @property
    def result(self) -> str:
        if self.statistic is None:
            return "not applicable"
        if self.passed is None:
            return "no limit" if self.limit is None else "inconclusive"
        return "passed" if self.passed else "failed"


@dataclass(frozen=True)
class Rule:
    """A statistic within the limit passes. Beyond it, it fails unless chance may explain it."""

    limit: float
    significance: float
    expected: float = 0.0
    leeway: float = 0.0  # how far from `expected` a right model's true statistic may lie
    floor: bool = False  # only a statistic that is too low is beyond the limit
    chance_passes: bool = False  # Interbull passes whatever is not significant at 5%
    doubt: str = "beyond the limit, but chance may explain it"

    def judge(self, test: str, count: int, found: Estimate | Bootstrap, note: str = "") -> Outcome:
        gap = self.expected - found.value
        passed: bool | None
        if (gap if self.floor else abs(gap)) < self.limit:
            passed, remark = True, ""
        elif not self._reaches(found.interval(self.significance)):
            passed, remark = False, ""
        elif self.chance_passes and self._reaches(found.interval(_SHOWN)):
            passed, remark = True, "beyond the limit, but not significant"
        else:
            passed, remark = None, self.doubt
        note = "; ".join(filter(None, [note, remark]))
        return Outcome(test, count, found.value, self.limit, passed, found.interval(_SHOWN), note)

    def _reaches(self, interval: tuple[float, float]) -> bool:
        return interval[0] - self.leeway <= self.expected <= interval[1] + self.leeway


def too_few(test: str, count: int, need: str) -> Outcome:
    return Outcome(test, count, note=f"needs {need}")
