"""What is published beside a breeding value: the data behind it, and whether it is official."""

import math
from dataclasses import dataclass

import numpy as np

from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.model.schema.publication import Rules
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


def count_through(datum: Datum, effect: str, male: np.ndarray) -> Counts:
    """For a genetic effect that acts on other animals' records, as a dam's does on her young's.

    A daughter counts if she acts on a record. A male that acts on records himself also counts the recorded animals.
    """
    records, families = datum.records, datum.families
    own, pairs, lengths = np.zeros(len(families), np.int32), [], np.diff(records.run_record[records.cow_run])
    for part in records.parts:
        first, last = records.cows_of(part)
        level, cow = datum.record_levels(effect, part), np.repeat(np.arange(first, last), lengths[first:last])
        own += np.bincount(level[level >= 0], minlength=len(families))
        pairs.append(np.unique((level.astype(np.int64) << 32)[level >= 0] + cow[level >= 0]))
    level, cow = np.divmod(np.concatenate(pairs), 1 << 32)
    is_male, herd = np.zeros(len(families), bool), np.zeros(len(families), np.int32)
    is_male[families.node], herd[level] = male, records.cow_herd[cow]
    acting, direct = np.flatnonzero((own > 0) & ~is_male), is_male[level]
    credited = np.concatenate([*families.parents[acting].T, level[direct]])
    in_herd = np.concatenate([herd[acting], herd[acting], records.cow_herd[cow[direct]]])
    daughters = np.bincount(credited + 1, minlength=len(families) + 1)[1:].astype(np.int32)
    herds, node = count_herds(credited, in_herd, len(families)).astype(np.int32), families.node
    return Counts(own[node], daughters[node], herds[node] if records.cow_herd.max() >= 0 else None)


def supported_decimals(sd: float) -> int:
    """Three digits for a number of about this size."""
    return max(0, 2 - math.floor(math.log10(sd))) if sd > 0 else 3


def official_thresholds(rule: Rules, counts: Counts, male: np.ndarray) -> np.ndarray:
    """The reliability that makes each animal official; infinite if it has too little data."""
    bulls = np.where(counts.reach(rule.bulls.daughters, rule.bulls.herds), rule.bulls.reliability, np.inf)
    return np.where(male, bulls, np.where(counts.records >= rule.cows.records, rule.cows.reliability, np.inf))


def combined_names(published: Published) -> list[str]:
    """The published values, less the single parities."""
    parts = [name.rpartition("_p") for name in published.names]
    return ["".join(part) for part in parts if not (part[2].isdigit() and part[0] in published.names)]
