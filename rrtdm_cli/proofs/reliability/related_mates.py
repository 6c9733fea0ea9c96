"""How far an animal's information comes from comparisons with its parents' other descendants.

A record says something of an ancestor only through t − t̄: the share of the cow's genes that comes from it, less the
mean share among her mates. Liu's method takes a parent's contrast to be half that of its progeny. Here both are summed
over the records of the progeny, of its progeny and of theirs, weighted by what each tells, and their ratio is found.
For a cow without progeny, 1 less that ratio is the share of her mates who are her parent's young.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel, inline, scratch, shaped
from rrtdm_cli.kernels.private_copies import renumber
from rrtdm_cli.proofs.reliability.cohorts import Recorded
from rrtdm_cli.proofs.reliability.full_sibs import SIB, Links, Network
from rrtdm_cli.proofs.reliability.level_members import Members

# A cow's lineage is a heap: herself, and after place i its sire at 2i + 1 and its dam at 2i + 2. The first _NEAR, up to
# her grandparents, have their parents in it, and after the _ANCESTORS come those ones' full-sib families.
_NEAR, _ANCESTORS = 7, 15
_PLACES = _ANCESTORS + _NEAR
_GENES = np.array([1, *[1 / 2] * 2, *[1 / 4] * 4, *[1 / 8] * 8, 1, *[1 / 2] * 2, *[1 / 4] * 4], np.float32)


class Contrasts(NamedTuple):
    """As shares of what Liu's method takes them to be. float32, by row."""

    own: np.ndarray
    by_parent: np.ndarray  # (rows, 2): each parent's, through all its progeny; one alone may even count against it
    by_link: np.ndarray  # (rows, 2): through this one. A sib has its parents' mean in its family's place.

    @staticmethod
    def whole(rows: int) -> "Contrasts":
        return Contrasts(np.ones(rows, np.float32), np.ones((rows, 2), np.float32), np.ones((rows, 2), np.float32))


class _Means(NamedTuple):
    """For some cows."""

    lineage: np.ndarray  # (cows, places)
    sums: np.ndarray  # (cows, places): of t̄ over some of her levels
    levels: np.ndarray  # how many
    weight: np.ndarray  # her information in one level


class Lineages:
    def __init__(self, network: Network, cows: Recorded, weights: np.ndarray) -> None:
        """`weights` is each node's own information, in a model of one trait."""
        self.network, self._row, self._weight = network, network.row[cows.node], cows.weight
        # 1/(1 + δΨ): the part of all a row's information that outlasts Mendelian sampling
        self._passed_on = np.zeros(len(network), np.float32)
        self._passed_on[network.row] = weights
        _pass_up(network.links, self._passed_on)

    def in_levels(self, members: Members, prior: float = 0.0) -> Contrasts:
        """A random level's `prior` counts as that many unrelated mates."""
        weight = self._weight / np.maximum(members.of_cow, 1).astype(np.float32)

        def of_levels(start: np.ndarray) -> _Means:
            cows, local = renumber(members.cow[start[0] : start[-1]], len(self._row))
            lineage, sums = self._trace(cows), np.zeros((len(cows), _PLACES), np.float32)
            _mean_genes(start - start[0], local, prior, lineage, np.zeros(len(self.network) + 1, np.float32), sums)
            return _Means(lineage, sums, np.bincount(local, minlength=len(cows)).astype(np.float32), weight[cows])

        return self._contrasts(threads.stream(of_levels, members.pieces()))

    def in_cohorts(self, cohorts: np.ndarray) -> Contrasts:
        """If her mates were her cohorts: t̄ is then the regression of t on these columns (cows, cohorts)."""
        spans = [slice(*span) for span in threads.spans(len(self._row), 1 << 15)]
        slopes = np.zeros((len(self.network), cohorts.shape[1]), np.float32)
        for span, lineage in zip(spans, threads.stream(self._trace, spans), strict=True):
            _add_genes(lineage, cohorts[span] * self._weight[span, None], slopes)

        def of_cows(span: slice) -> _Means:
            lineage = self._trace(span)
            _fit_genes(lineage, cohorts[span], slopes, means := np.zeros(lineage.shape, np.float32))
            return _Means(lineage, means, np.ones(len(means), np.float32), self._weight[span])

        return self._contrasts(threads.stream(of_cows, spans))

    def recent_inbreeding(self, inbreeding: np.ndarray) -> np.ndarray:
        """float32, from nodes to rows: the part that still makes its parents' errors alike.

        What the parents had already comes from older ancestors, and fades with the information in between.
        """
        links, whole = self.network.links, np.zeros(len(self.network), np.float32)
        whole[self.network.row] = inbreeding
        whole[links.parents[links.kind == SIB, 1]] = whole[links.kind == SIB]
        _fade(links, self._passed_on, whole, recent := np.zeros_like(whole))
        return recent

    def _trace(self, cows: np.ndarray | slice) -> np.ndarray:
        rows = self._row[cows]
        _trace(self.network.links, rows, lineage := np.empty((len(rows), _PLACES), np.int32))
        return lineage

    def _contrasts(self, pieces: Iterable[_Means]) -> Contrasts:
        sums, out = np.zeros((len(self.network), 4)), Contrasts.whole(len(self.network))
        for piece in pieces:
            _weigh(self._passed_on, piece, sums)
        _divide(self.network.links, self._passed_on, sums, np.zeros((len(self.network), 2)), out)
        return out


@hot_kernel
def _pass_up(links: Links, values: np.ndarray) -> None:
    for row in range(len(values) - 1, -1, -1):
        information = values[row]
        values[row] = 1.0 / (1.0 + links.mendelian[row] * information)
        for side in range(2):
            if links.parents[row, side] >= 0:
                values[links.parents[row, side]] += (
                    (1.0 if links.kind[row] == SIB else 0.25) * information * values[row]
                )


@hot_kernel
def _fade(links: Links, passed_on: np.ndarray, whole: np.ndarray, recent: np.ndarray) -> None:
    for row in range(len(whole)):
        sire, dam = links.parents[row, 0], links.parents[row, 1]
        if links.kind[row] == SIB:
            recent[row] = recent[dam]
        elif whole[row] > 0 and sire >= 0 and dam >= 0:
            old = 0.5 * (whole[sire] + whole[dam])
            left = 0.5 * (recent[sire] * passed_on[sire] + recent[dam] * passed_on[dam])
            recent[row] = whole[row] - min(whole[row], old) * (1 - left / max(old, 1e-9))


@hot_kernel
def _trace(links: Links, rows: np.ndarray, lineage: np.ndarray) -> None:
    for cow in range(len(rows)):
        lineage[cow, 0] = rows[cow]
        for place in range(_NEAR):
            row = lineage[cow, place]
            family = links.parents[row, 1] if row >= 0 and links.kind[row] == SIB else -1
            lineage[cow, _ANCESTORS + place] = family
            for side in range(2):
                lineage[cow, 2 * place + 1 + side] = (
                    links.parents[row if family < 0 else family, side] if row >= 0 else -1
                )


@hot_kernel
def _mean_genes(
    start: np.ndarray, members: np.ndarray, prior: float, lineage: np.ndarray, genes: np.ndarray, means: np.ndarray
) -> None:
    """Add t̄ of each of a cow's levels to `means`, for her whole lineage. `genes` is by row + 1, and left at 0."""
    lineage, means = shaped(lineage, (_PLACES,)), shaped(means, (_PLACES,))
    for level in range(len(start) - 1):
        cows = members[start[level] : start[level + 1]]
        for cow in cows:
            for place in range(_PLACES):
                if lineage[cow, place] >= 0:
                    genes[np.uint32(lineage[cow, place] + 1)] += _GENES[place]
        scale = np.float32(1.0 / (len(cows) + prior))
        for cow in cows:
            for place in range(_PLACES):
                means[cow, place] += scale * genes[np.uint32(lineage[cow, place] + 1)]
        for cow in cows:
            for place in range(_PLACES):
                genes[np.uint32(lineage[cow, place] + 1)] = 0.0


@hot_kernel
def _add_genes(lineage: np.ndarray, weighted: np.ndarray, slopes: np.ndarray) -> None:
    for cow in range(len(lineage)):
        for place in range(_PLACES):
            if lineage[cow, place] >= 0:
                for j in range(slopes.shape[1]):
                    slopes[lineage[cow, place], j] += _GENES[place] * weighted[cow, j]


@hot_kernel
def _fit_genes(lineage: np.ndarray, cohorts: np.ndarray, slopes: np.ndarray, means: np.ndarray) -> None:
    for cow in range(len(lineage)):
        for place in range(_PLACES):
            if lineage[cow, place] >= 0:
                for j in range(slopes.shape[1]):
                    means[cow, place] += cohorts[cow, j] * slopes[lineage[cow, place], j]


@hot_kernel
def _weigh(passed_on: np.ndarray, piece: _Means, sums: np.ndarray) -> None:
    """`sums` is (rows, 4): the row's contrast, its two parents' doubled, and its own if no mate were related."""
    lineage, means = shaped(piece.lineage, (_PLACES,)), shaped(piece.sums, (_PLACES,))
    reach, genes, net = scratch(_ANCESTORS), scratch(_PLACES), scratch(_PLACES)
    for cow in range(len(lineage)):
        for place in range(_PLACES):
            total = np.float32(0)  # an inbred cow has an ancestor in several places
            for other in range(_PLACES):
                total += _GENES[other] if lineage[cow, other] == lineage[cow, place] else np.float32(0)
            genes[place] = total * piece.levels[cow]
            net[place] = genes[place] - means[cow, place]
        reach[0] = piece.weight[cow]
        for place in range(_NEAR):
            row, family = lineage[cow, place], lineage[cow, _ANCESTORS + place]
            if row < 0:
                continue
            part, own, sire, dam = reach[place], net[place], net[2 * place + 1], net[2 * place + 2]
            sums[row, 3] += part * genes[place]
            if family >= 0:
                sums[row, 0] += part * own
                sums[row, 1] += part * (sire + dam)
                sums[row, 2] += part * net[_ANCESTORS + place]
                part, row, own = part * passed_on[row], family, net[_ANCESTORS + place]
            sums[row, 0] += part * own
            sums[row, 1] += part * 2 * sire
            sums[row, 2] += part * 2 * dam
            reach[2 * place + 1] = reach[2 * place + 2] = 0.5 * part * passed_on[row]


@inline
def _ratio(part: float, whole: float) -> float:
    return max(part / whole, 0.0) if whole > 1e-9 else 1.0


@hot_kernel
def _divide(links: Links, passed_on: np.ndarray, sums: np.ndarray, of_parent: np.ndarray, out: Contrasts) -> None:
    for row in range(len(sums)):
        weight = passed_on[row] * (1.0 if links.kind[row] == SIB else 0.25)
        for side in range(2):
            if links.parents[row, side] >= 0:
                of_parent[links.parents[row, side], 0] += weight * sums[row, 1 + side]
                of_parent[links.parents[row, side], 1] += weight * sums[row, 0]
    for row in range(len(sums)):
        out.own[row] = _ratio(sums[row, 0], sums[row, 3])
        for side in range(2):
            parent = links.parents[row, side]
            if parent >= 0:
                out.by_parent[row, side] = _ratio(of_parent[parent, 0], of_parent[parent, 1])
                out.by_link[row, side] = _ratio(sums[row, 1 if links.kind[row] == SIB else 1 + side], sums[row, 0])
