"""Test genotypes against the pedigree's parents, and look for the true ones. Everything is by sample."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.genomics.checks.call_counts import Calls, code_counts, opposites_if_close, pair_counts
from rrtdm_cli.genomics.checks.markers import observed_frequencies
from rrtdm_cli.kernels import threads

_PANEL = 1024  # markers on which all candidates are screened
_MOST_SCREENED = 4e9  # pairs; about half a minute
_FINALISTS = 3


@dataclass(frozen=True)
class Relatives:
    parents: np.ndarray  # (samples, 2): those of the sire and the dam, or -1
    may_be: np.ndarray  # bool (2, samples): it is usable, and not known to be of the other sex than a sire, or a dam
    sex_known: np.ndarray
    birth_year: np.ndarray  # -1 if not given


@dataclass(frozen=True)
class Conflicts:
    """One entry for each pair of progeny and parent that do not fit."""

    progeny: np.ndarray
    role: np.ndarray  # 0 for the sire, 1 for the dam
    parent: np.ndarray
    share: np.ndarray
    parent_blamed: np.ndarray
    tested: int  # pairs


def find_conflicts(calls: Calls, markers: np.ndarray, parents: np.ndarray, limit: float) -> Conflicts:
    """A parent is blamed if it conflicts with several progeny, and with most."""
    progeny, role = np.nonzero((parents >= 0) & (limit < 1))
    parent = parents[progeny, role]
    share = _opposite_shares(calls, markers, progeny, parent)
    bad = share > limit
    tested, failed = (np.bincount(among, minlength=len(parents)) for among in (parent, parent[bad]))
    blamed = (failed > 1) & (2 * failed > tested)
    return Conflicts(progeny[bad], role[bad], parent[bad], share[bad], blamed[parent[bad]], len(progeny))


def likely_parents(
    calls: Calls, markers: np.ndarray, conflicts: Conflicts, relatives: Relatives, limit: float
) -> tuple[np.ndarray, int]:
    """For each conflict, the sample that fits best in the parent's place, or -1; and how many were searched for."""
    likely = np.full(len(conflicts.progeny), -1)
    if not len(likely):
        return likely, 0
    panel = _panel(calls, markers)
    candidates = [np.flatnonzero(mask) for mask in relatives.may_be]
    panels = [panel[samples] for samples in candidates]
    searched = int(np.searchsorted(np.cumsum(relatives.may_be.sum(axis=1)[conflicts.role]), _MOST_SCREENED, "right"))

    def finalists(conflict: int) -> np.ndarray:
        progeny, role = conflicts.progeny[conflict], conflicts.role[conflict]
        opposite = opposites_if_close(panels[role], panel[progeny], limit)
        close = np.flatnonzero(opposite >= 0)
        found = candidates[role][close[np.argsort(opposite[close], kind="stable")]]
        return np.asarray(found[_could_be_parent(found, progeny, relatives)][:_FINALISTS])

    found = threads.each(finalists, range(searched))
    conflict, sample = np.repeat(np.arange(searched), list(map(len, found))), np.concatenate(found)
    share = _opposite_shares(calls, markers, conflicts.progeny[conflict], sample)
    best = np.lexsort((share, ~relatives.sex_known[sample]))
    best = best[share[best] <= limit]
    solved, first = np.unique(conflict[best], return_index=True)
    likely[solved] = sample[best[first]]
    return likely, searched


def _opposite_shares(calls: Calls, markers: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    counts = pair_counts(calls, markers, first, second)
    return np.asarray(counts.opposite / np.maximum(counts.called, 1))


def _panel(calls: Calls, markers: np.ndarray) -> np.ndarray:
    """uint64 (samples, tiles), at markers from all over the file where opposite homozygotes are common."""
    spread = markers[:: max(1, len(markers) // (4 * _PANEL))]
    counts = code_counts(calls, spread, np.arange(calls.samples))
    p = np.nan_to_num(observed_frequencies(counts))
    chosen = spread[np.argsort(-p * (1 - p) * counts[:, :3].sum(axis=1), kind="stable")[:_PANEL]]
    return np.hstack([calls.slab(chosen[start : start + 256]).T for start in range(0, len(chosen), 256)]).copy("C")


def _could_be_parent(samples: np.ndarray, progeny: int, relatives: Relatives) -> np.ndarray:
    """An animal's own progeny fit it as well as its parents do."""
    born = relatives.birth_year
    dated = (born[samples] >= 0) & (born[progeny] >= 0)
    fits = np.where(dated, born[samples] < born[progeny], relatives.sex_known[samples])
    listed = (relatives.parents[samples] == progeny).any(axis=1) | np.isin(samples, relatives.parents[progeny])
    return np.asarray(fits & ~listed & (samples != progeny))
