"""What is published beside a breeding value: the data behind it, and whether it is official."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.model.schema.publication import Official
from rrtdm_cli.proofs.expressions import Published
from rrtdm_cli.proofs.yield_deviations import count_herds


@dataclass(frozen=True)
class Counts:
    """int32, by row of the pedigree."""

    records: np.ndarray
    daughters: np.ndarray  # progeny with records
    herds: np.ndarray | None  # of those; None if the records name no herds

    def reach(self, daughters: int, herds: int) -> np.ndarray:
        """Without herds, the daughters alone decide."""
        return (self.daughters >= daughters) & (True if self.herds is None else self.herds >= herds)


def count_data(datum: Datum) -> Counts:
    records, families = datum.records, datum.families
    own, daughters, herds = np.zeros((3, len(families)), np.int32)
    own[records.cow_node] = np.diff(records.run_record[records.cow_run])
    for side in range(2):
        parent = families.parents[records.cow_node, side]
        daughters += np.bincount(parent + 1, minlength=len(families) + 1)[1:]
        herds += count_herds(parent, records.cow_herd, len(families))
    node = families.node
    return Counts(own[node], daughters[node], herds[node] if records.cow_herd.max() >= 0 else None)


def official_thresholds(rule: Official, counts: Counts, male: np.ndarray) -> np.ndarray:
    """The reliability that makes each animal official; infinite if it has too little data."""
    bulls = np.where(counts.reach(rule.bulls.daughters, rule.bulls.herds), rule.bulls.reliability, np.inf)
    return np.where(male, bulls, np.where(counts.records >= rule.cows.records, rule.cows.reliability, np.inf))


def combined_names(published: Published) -> list[str]:
    """The published values, less the single parities."""
    parts = [name.rpartition("_p") for name in published.names]
    return ["".join(part) for part in parts if not (part[2].isdigit() and part[0] in published.names)]
