"""Say what is wrong in a pedigree: as a refusal, or as a list of repairs."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.pedigree.checks import BORN_LATER, BOTH_SEXES, LOOP, Cuts
from rrtdm_cli.pedigree.order import ROLES
from rrtdm_cli.reader.arrow_arrays import TEXT

_SHOWN = 10
_SHOWN_IN_LOOP = 50

REPAIRS = pa.schema(
    {"file": TEXT, "line": pa.int64(), "animal": TEXT, "column": TEXT, "removed": TEXT, "fault": TEXT, "detail": TEXT}
)


def sentence(*parts: str | pa.Array) -> pa.Array:
    """Join texts and columns, row by row."""
    texts = [pa.scalar(part, TEXT) if isinstance(part, str) else part.cast(TEXT) for part in parts]
    return pc.binary_join_element_wise(*texts, pa.scalar("", TEXT), null_handling="replace")


@dataclass(frozen=True)
class Places:
    """Where each of some rows stands."""

    paths: list[Path]
    file: np.ndarray
    line: np.ndarray

    def take(self, rows: np.ndarray) -> "Places":
        return Places(self.paths, self.file[rows], self.line[rows])

    def of(self, row: int) -> str:
        return f"{self.paths[self.file[row]]}, line {self.line[row]}"

    def files(self) -> pa.Array:
        return pa.array(map(str, self.paths), TEXT).take(self.file)

    def texts(self) -> pa.Array:
        return sentence(*([self.files(), ", "] if len(self.paths) > 1 else []), "line ", pa.array(self.line))


@dataclass
class PedigreeFaults:
    found: list[pa.Table] = field(default_factory=list)

    def add(
        self, fault: str, at: Places, animal: pa.Array, column: str | pa.Array, removed: pa.Array, detail: pa.Array
    ) -> None:
        """One row for each value that a repair removes."""
        if count := len(animal):
            column = pa.repeat(column, count) if isinstance(column, str) else column
            columns = [at.files(), pa.array(at.line), animal, column, removed, pa.repeat(fault, count), detail]
            self.found.append(pa.table(columns, names=REPAIRS.names).cast(REPAIRS))

    def add_cuts(self, cuts: Cuts, ids: pa.Array, places: Places, parents: np.ndarray) -> None:
        """`places` are the animals' lines, and `parents` what is left after the cuts."""
        animal, parent, role = ids.take(cuts.animal), ids.take(cuts.parent), pa.array(ROLES).take(cuts.role)
        if cuts.fault == BORN_LATER:
            rest = [" (", places.take(cuts.parent).texts(), "), born after it"]
        elif cuts.fault == BOTH_SEXES:
            progeny, other_role = np.nonzero(np.isin(parents, cuts.parent))
            first = np.zeros(len(parents), int)
            first[parents[progeny, other_role][::-1]] = progeny[::-1]
            other = first[cuts.parent]
            rest = [", which is the ", pa.array(ROLES).take(1 - cuts.role), " of ", ids.take(other)]
            rest += [" (", places.take(other).texts(), ")"]
        elif cuts.fault == LOOP:
            rest = [", in a loop of ", pa.array([_members(loop, ids, places) for loop in cuts.loops])]
        else:
            rest = [", itself"]
        detail = sentence(animal, " has the ", role, " ", parent, *rest)
        self.add(cuts.fault, places.take(cuts.animal), animal, role, parent, detail)

    def table(self) -> pa.Table:
        return pa.concat_tables([REPAIRS.empty_table(), *self.found])

    def counts(self) -> dict[str, int]:
        return {entry["values"]: entry["counts"] for entry in self.table()["fault"].value_counts().to_pylist()}

    def refuse(self, paths: list[Path]) -> None:
        if not self.found:
            return
        table, lines = self.table(), []
        for fault, count in self.counts().items():
            lines.append(f"  {fault} ({count:,}):")
            for row in table.filter(pc.equal(table["fault"], fault))[:_SHOWN].to_pylist():
                lines.append(f"    {row['file'] + ', ' if len(paths) > 1 else ''}line {row['line']}: {row['detail']}")
            lines += [f"    and {count - _SHOWN:,} more"] if count > _SHOWN else []
        raise InputError(
            f"{paths[0] if len(paths) == 1 else 'pedigree.file'}: the pedigree has faults.\n" + "\n".join(lines) + "\n"
            "Mend these lines, or set `pedigree.on_error: repair` to have the doubtful values removed and listed."
        )


def _members(loop: np.ndarray, ids: pa.Array, places: Places) -> str:
    shown = loop[:_SHOWN_IN_LOOP]
    listed = ", ".join(sentence(ids.take(shown), " (", places.take(shown).texts(), ")").to_pylist())
    return listed + (f" and {len(loop) - len(shown):,} more" if len(loop) > len(shown) else "")
