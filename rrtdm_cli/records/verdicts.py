"""Why rows are rejected, and why cells are emptied."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from rrtdm_cli.errors import InputError
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, flags
from rrtdm_cli.reader.tables import Rows


@dataclass(frozen=True)
class Reason:
    text: str
    is_fault: bool  # the row is wrong, as against outside what the parameter file asks for
    column: str | None = None  # whose cell is worth quoting


class Verdicts:
    """Each row of a batch keeps the first reason given against it.

    A fault in one of the `separable` columns rejects a row only until `spare` is called.
    """

    def __init__(self, rows: int, separable: Collection[str] = ()) -> None:
        self.codes = np.zeros(rows, np.int16)  # 0 for an accepted row, else the reason's place from 1
        self.reasons: list[Reason] = []
        self._separable, self._lost = separable, np.zeros(rows, bool)
        self._cells: list[tuple[Reason, np.ndarray]] = []

    def fault(self, rows: np.ndarray | pa.Array, text: str, column: str | None = None) -> None:
        self._reject(rows, Reason(text, True, column))

    def empty(self, rows: np.ndarray, text: str, column: str) -> None:
        """Note the cells that an edit has emptied."""
        if rows.any():
            self._cells.append((Reason(text, False, column), rows))

    def spare(self, traits: list[pa.Array]) -> None:
        """Accept the rows that have only bad cells against them, and still have one of the `traits`."""
        if self._cells:
            self.codes[~self._lost & np.logical_or.reduce([flags(trait.is_valid()) for trait in traits])] = 0

    def emptied(self) -> Iterator[tuple[Reason, np.ndarray]]:
        """The accepted rows that have lost a cell, for each reason."""
        for reason, mask in self._cells:
            if len(rows := np.flatnonzero(mask & (self.codes == 0))):
                yield reason, rows

    def edit(self, rows: np.ndarray | pa.Array, text: str) -> None:
        self._reject(rows, Reason(text, False))

    def adopt(self, parts: "Verdicts", origin: np.ndarray) -> None:
        """Count a row as rejected if any record that was spread from it is. `origin` is each record's row."""
        for code, reason in enumerate(parts.reasons, 1):
            self._reject(np.bincount(origin[parts.codes == code], minlength=len(self.codes)) > 0, reason)

    def texts(self, codes: np.ndarray) -> pa.Array:
        return pa.array([reason.text for reason in self.reasons], TEXT).take(codes - 1)

    def _reject(self, rows: np.ndarray | pa.Array, reason: Reason) -> None:
        mask = rows if isinstance(rows, np.ndarray) else flags(rows)
        if mask.any():
            self.reasons.append(reason)
            self.codes[mask & (self.codes == 0)] = len(self.reasons)
            if reason.column in self._separable:
                self._cells.append((reason, mask))
            else:
                self._lost |= mask


@dataclass
class Tally:
    read: int = 0
    accepted: int = 0
    rejected: Counter[Reason] = field(default_factory=Counter)
    emptied: Counter[Reason] = field(default_factory=Counter)
    faulty: int = 0  # rows, rejected or not
    examples: dict[tuple[str, Reason], str] = field(default_factory=dict)

    @classmethod
    def of_batch(cls, rows: Rows, accepted: int, verdicts: Verdicts) -> "Tally":
        tally, faulty = cls(len(rows), accepted), np.zeros(len(rows), bool)
        rejections = [(reason, np.flatnonzero(verdicts.codes == n)) for n, reason in enumerate(verdicts.reasons, 1)]
        for fate, found in (("rejected", rejections), ("emptied", verdicts.emptied())):
            for reason, own in (pair for pair in found if len(pair[1])):
                getattr(tally, fate)[reason] += len(own)
                faulty[own] |= reason.is_fault
                cell = f", '{str(rows.cells[reason.column][own[0]])[:40]}'" if reason.column in rows.cells else ""
                tally.examples.setdefault((fate, reason), rows.place(own[0]) + cell)
        tally.faulty = int(faulty.sum())
        return tally

    def add(self, other: "Tally") -> None:
        self.read += other.read
        self.accepted += other.accepted
        self.faulty += other.faulty
        self.rejected.update(other.rejected)
        self.emptied.update(other.emptied)
        self.examples = other.examples | self.examples

    def conclude(self, file: str, key: str, max_faulty_share: float) -> None:
        """Log the counts, or stop if too little is left. `key` is the table's in the parameter file."""
        if self.read == 0:
            raise InputError(f"{file}: has no rows below its header; export it again")
        lines = [
            (reason, f"{count:,} {fate}: {reason.text} (first at {self.examples[fate, reason]})")
            for fate, counts in (("rejected", self.rejected), ("emptied", self.emptied))
            for reason, count in counts.most_common()
        ]
        if self.faulty > max_faulty_share * self.read:
            raise InputError(
                f"{file}: {self.faulty:,} of {self.read:,} rows are faulty, more than the share of "
                f"{max_faulty_share:g} that is allowed.\n"
                + "".join(f"  {line}\n" for reason, line in lines if reason.is_fault)
                + f"Mend the rows, list codes for no value in `{key}.missing`, name the file's `{key}.date_format` "
                f"or `{key}.decimal`, or raise `{key}.max_faulty_share`."
            )
        if self.accepted == 0:
            raise InputError(
                f"{file}: no record is left of {self.read:,} rows.\n"
                + "".join(f"  {line}\n" for _, line in lines)
                + f"Check the file against `{key}.keep`, `time.range` and `parities`."
            )
        log.info("records: %s rows read, %s records accepted", f"{self.read:,}", f"{self.accepted:,}")
        for reason, line in lines:
            (log.warning if reason.is_fault else log.info)("records: %s", line)
