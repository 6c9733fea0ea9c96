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
from rrtdm_cli.kernels.lanes import LANES, add_to, in_lanes, lane_scratch, rows
from rrtdm_cli.proofs.reliability.cohorts import Recorded
from rrtdm_cli.proofs.reliability.full_sibs import SIB, Links, Network
from rrtdm_cli.proofs.reliability.level_members import Members

# A cow's lineage is a heap: herself, and after place i its sire at 2i + 1 and its dam at 2i + 2. The first _NEAR, up to
# her grandparents, have their parents in it, and after the _ANCESTORS come those ones' full-sib families.
_NEAR, _ANCESTORS = 7, 15
_PLACES = _ANCESTORS + _NEAR
_GENES = np.array([1, *[1 / 2] * 2, *[1 / 4] * 4, *[1 / 8] * 8, 1, *[1 / 2] * 2, *[1 / 4] * 4], np.float32)
_COWS_A_PIECE = 1 << 13  # so that their lineages stay in the cache


class Contrasts(NamedTuple):
    """As shares of what Liu's method takes them to be. float32, by row."""

    own: np.ndarray
    by_parent: np.ndarray  # (rows, 2): each parent's, through all its progeny; one alone may even count against it
    by_link: np.ndarray  # (rows, 2): through this one. A sib has its parents' mean in its family's place.

    @staticmethod
    def whole(count: int) -> "Contrasts":
        return Contrasts(np.ones(count, np.float32), np.ones((count, 2), np.float32), np.ones((count, 2), np.float32))


class _Net(NamedTuple):
    """For some cows, summed over some of their levels."""

    lineage: np.ndarray  # (cows, places)
    genes: np.ndarray  # (cows, near places): t
    net: np.ndarray  # (cows, places): t − t̄
    weight: np.ndarray  # her information in one level


class _Room(NamedTuple):
    """For eight levels at a time, since neighbours such as a herd's test days have mostly the same cows."""

    genes: np.ndarray  # (ancestors, levels)
    is_in: np.ndarray  # (cows, levels)
    listed: np.ndarray  # by cow
    cows: np.ndarray  # those who are listed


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

        def of_levels(levels: tuple[int, int]) -> _Net:
            start = members.start[levels[0] : levels[1] + 1]
            cows, local = _renumber(members.cow[start[0] : start[-1]])
            ancestors, places = _renumber((lineage := self._trace(cows)).ravel())
            by_ancestor, by_cow = (np.zeros((len(one), LANES), np.float32) for one in (ancestors, cows))
            room = _Room(by_ancestor, by_cow, np.zeros(len(cows), bool), np.empty(len(cows) + 1, np.int32))
            sums, counts = np.zeros(lineage.shape, np.float32), np.zeros(len(cows), np.float32)
            _mean_genes(start - start[0], local, float(prior), places.reshape(lineage.shape), room, sums, counts)
            return _net_of_means(lineage, sums, counts, weight[cows])

        levels_a_cow = 1 + len(members.cow) // len(members.of_cow)
        return self._contrasts(threads.stream(of_levels, members.pieces(_COWS_A_PIECE * levels_a_cow)))

    def in_cohorts(self, cohorts: np.ndarray) -> Contrasts:
        """If her mates were her cohorts: t̄ is then the regression of t on these columns (cows, cohorts)."""
        spans = [slice(first, first + _COWS_A_PIECE) for first in range(0, len(self._row), _COWS_A_PIECE)]
        slopes = np.zeros((len(self.network), cohorts.shape[1]), np.float32)
        for span, lineage in zip(spans, threads.stream(self._trace, spans), strict=True):
            _add_genes(lineage, cohorts[span] * self._weight[span, None], slopes)

        def of_cows(span: slice) -> _Net:
            lineage = self._trace(span)
            _fit_genes(lineage, cohorts[span], slopes, means := np.zeros(lineage.shape, np.float32))
            return _net_of_means(lineage, means, np.ones(len(means), np.float32), self._weight[span])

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
        own = self._row[cows]
        _trace(self.network.links, own, lineage := np.empty((len(own), _PLACES), np.int32))
        return lineage

    def _contrasts(self, pieces: Iterable[_Net]) -> Contrasts:
        sums = np.zeros((len(self.network), 4))
        for piece in pieces:
            _weigh(self._passed_on, piece, sums)
        out = Contrasts.whole(len(self.network))
        _divide(self.network.links, self._passed_on, sums, np.zeros((len(self.network), 2)), out)
        return out


def _renumber(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones of a few among millions of numbers, and each one's place among them."""
    slots = np.full(2 << len(values).bit_length(), -1, np.int32)
    distinct, places = np.empty(len(values), np.int32), np.empty(len(values), np.int32)
    return distinct[: _hash_in(values, slots, distinct, places)], places


def _net_of_means(lineage: np.ndarray, sums: np.ndarray, levels: np.ndarray, weight: np.ndarray) -> _Net:
    """`sums` of t̄ over so many `levels` are used up."""
    _take_from_genes(lineage, levels, sums, genes := np.empty((len(lineage), _NEAR), np.float32))
    return _Net(lineage, genes, sums, weight)


@hot_kernel
def _hash_in(values: np.ndarray, slots: np.ndarray, distinct: np.ndarray, places: np.ndarray) -> int:
    count, mask = 0, np.uint64(len(slots) - 1)
    for at in range(len(values)):
        # Runs of 16 numbers keep together, as a herd's cows and their dams do.
        number = np.uint64(np.uint32(values[at]))
        slot = (((number >> np.uint64(4)) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) + number) & mask
        while slots[slot] >= 0 and distinct[np.uint32(slots[slot])] != values[at]:
            slot = (slot + np.uint64(17)) & mask
        if slots[slot] < 0:
            slots[slot], distinct[count] = count, values[at]
            count += 1
        places[at] = slots[slot]
    return count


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
def _trace(links: Links, own: np.ndarray, lineage: np.ndarray) -> None:
    for cow in range(len(own)):
        lineage[cow, 0] = own[cow]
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
    start: np.ndarray,
    members: np.ndarray,
    prior: float,
    lineage: np.ndarray,
    room: _Room,
    means: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Add t̄ of each of a cow's levels to `means`, for her whole lineage, and count her `levels`.

    Unknown ancestors all count as one, whose t̄ has no meaning.
    """
    lineage, means, like = shaped(lineage, (_PLACES,)), shaped(means, (_PLACES,)), room.genes
    genes, is_in = in_lanes(room.genes), in_lanes(room.is_in)
    scales, of_level, by_place = scratch(LANES), lane_scratch(like, (1,)), lane_scratch(like, (_PLACES,))
    for first in range(0, len(start) - 1, LANES):
        count = 0
        for lane in range(LANES):
            own = members[start[min(first + lane, len(start) - 1)] : start[min(first + lane + 1, len(start) - 1)]]
            scales[lane] = 1.0 / max(len(own) + prior, 1.0)
            for member in own:
                cow = np.uint32(member)
                room.is_in[cow, lane], room.cows[count] = 1.0, cow
                count += not room.listed[cow]
                room.listed[cow] = True
                levels[cow] += np.float32(1)
        of_level[0], cows = in_lanes(scales)[0], room.cows[:count]
        for cow in cows:
            member_of = is_in[np.uint32(cow)]
            for place in range(_PLACES):
                genes[np.uint32(lineage[np.uint32(cow), place])] += _GENES[place] * member_of
        for cow in cows:
            share = is_in[np.uint32(cow)] * of_level[0]
            for place in range(_PLACES):
                by_place[place] = share * genes[np.uint32(lineage[np.uint32(cow), place])]
            add_to(rows(means, (cow, cow, cow, cow, cow, cow, cow, cow)), _PLACES, by_place)
        for cow in cows:
            is_in[np.uint32(cow)], room.listed[np.uint32(cow)] = 0.0, False
            for place in range(_PLACES):
                genes[np.uint32(lineage[np.uint32(cow), place])] = 0.0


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


@inline
def _genes_among(lineage: np.ndarray, place: int, first: int, last: int) -> np.float32:
    total = np.float32(0)
    for other in range(first, last):
        total += _GENES[other] * np.float32(lineage[other] == lineage[place])
    return total


@hot_kernel
def _take_from_genes(lineage: np.ndarray, levels: np.ndarray, means: np.ndarray, near: np.ndarray) -> None:
    lineage, means, near = shaped(lineage, (_PLACES,)), shaped(means, (_PLACES,)), shaped(near, (_NEAR,))
    for cow in range(len(lineage)):
        # An inbred cow has one in several places. Whole vectors are searched, as no family is also an animal.
        for place in range(_ANCESTORS):
            total = _genes_among(lineage[cow], place, 0, 2 * LANES) * levels[cow]
            means[cow, place] = total - means[cow, place]
            if place < _NEAR:
                near[cow, place] = total
        for place in range(_ANCESTORS, _PLACES):
            means[cow, place] = (
                _genes_among(lineage[cow], place, _PLACES - LANES, _PLACES) * levels[cow] - means[cow, place]
            )


@hot_kernel
def _weigh(passed_on: np.ndarray, piece: _Net, sums: np.ndarray) -> None:
    """`sums` is (rows, 4): the row's contrast, its two parents' doubled, and its own if no mate were related."""
    lineage, sums, reach = shaped(piece.lineage, (_PLACES,)), shaped(sums, (4,)), scratch(_ANCESTORS)
    for cow in range(len(lineage)):
        genes, net = piece.genes[cow], piece.net[cow]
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
