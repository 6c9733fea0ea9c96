"""Why rows are rejected."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from rrtdm_cli.errors import InputError
from rrtdm_cli.progress import log
from rrtdm_cli.storage.cells import TEXT, flags
from rrtdm_cli.storage.tables import Rows


@dataclass(frozen=True)
class Reason:
    text: str
    is_fault: bool  # the row is wrong, as against outside what the parameter file asks for
    column: str | None = None  # whose cell is worth quoting


class Verdicts:
    """Each row of a batch keeps the first reason given against it."""

    def __init__(self, rows: int) -> None:
        self.codes = np.zeros(rows, np.int16)  # 0 for an accepted row, else the reason's place from 1
        self.reasons: list[Reason] = []

    def fault(self, rows: np.ndarray | pa.Array, text: str, column: str | None = None) -> None:
        self._reject(rows, Reason(text, True, column))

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


@dataclass
class Tally:
    read: int = 0
    accepted: int = 0
    rejected: Counter[Reason] = field(default_factory=Counter)
    examples: dict[Reason, str] = field(default_factory=dict)

    @classmethod
    def of_batch(
        cls, rows: Rows, accepted: int, rejected: np.ndarray, codes: np.ndarray, reasons: list[Reason]
    ) -> "Tally":
        """`codes` are those of the `rejected` rows."""
        tally = cls(len(rows), accepted)
        for code, first, count in zip(*np.unique(codes, return_index=True, return_counts=True), strict=True):
            reason, row = reasons[code - 1], int(rejected[first])
            tally.rejected[reason] += int(count)
            cell = f", '{str(rows.cells[reason.column][row])[:40]}'" if reason.column in rows.cells else ""
            tally.examples.setdefault(reason, rows.place(row) + cell)
        return tally

    def add(self, other: "Tally") -> None:
        self.read += other.read
        self.accepted += other.accepted
        self.rejected.update(other.rejected)
        self.examples = other.examples | self.examples

    @property
    def faulty(self) -> int:
        return sum(count for reason, count in self.rejected.items() if reason.is_fault)

    def conclude(self, file: str, max_faulty_share: float) -> None:
        """Log the counts, or stop if too little is left."""
        if self.read == 0:
            raise InputError(f"{file}: has no rows below its header; export it again")
        lines = {
            reason: f"{count:,} rejected: {reason.text} (first at {self.examples[reason]})"
            for reason, count in self.rejected.most_common()
        }
        if self.faulty > max_faulty_share * self.read:
            raise InputError(
                f"{file}: {self.faulty:,} of {self.read:,} rows are faulty, more than the share of "
                f"{max_faulty_share:g} that is allowed.\n"
                + "".join(f"  {line}\n" for reason, line in lines.items() if reason.is_fault)
                + "Mend the rows, list codes for no value in `records.missing`, name the file's `records.date_format` "
                "or `records.decimal`, or raise `records.max_faulty_share`."
            )
        if self.accepted == 0:
            raise InputError(
                f"{file}: no record is left of {self.read:,} rows.\n"
                + "".join(f"  {line}\n" for line in lines.values())
                + "Check the file against `records.keep`, `time.range` and `parities`."
            )
        log.info("records: %s rows read, %s records accepted", f"{self.read:,}", f"{self.accepted:,}")
        for reason, line in lines.items():
            (log.warning if reason.is_fault else log.info)("records: %s", line)
