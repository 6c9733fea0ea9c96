"""What each animal's own records say of its genetic unknowns: the first step of Liu's method.

B = Z′R⁻¹Z − Σ Z′R⁻¹X H⁺ X′R⁻¹Z over her contemporary groups, on her curves. With N the covariance of everything else
that those curves hold, Ψ = L′(B⁻¹ + N)⁻¹L. For a maternal effect, a dam's own records are those of her young.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.operator import Equations, flat_loading
from rrtdm_cli.equations.packed import Tables
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import clear, clear_matrix, inverse_root, symmetric, triangle
from rrtdm_cli.kernels.jit import Sizes, hot_kernel, scratch, scratch_matrix, scratch_numbers, settle, shaped, sized
from rrtdm_cli.kernels.lanes import LANES, add_to, gather, lane_scratch, rows, rows_or, spare_rows
from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.proofs.contemporaries import group_inverses
from rrtdm_cli.proofs.reliability.full_sibs import Network
from rrtdm_cli.proofs.reliability.pedigree_passes import Unknowns

# Of a herd mate's genetic variance, what a known sire leaves open: Mendelian sampling and the dam's quarter.
_UNKNOWN_IN_A_MATE = 0.75


def own_information(
    equations: Equations, network: Network, mate_noise: np.ndarray | None, dtype: type
) -> tuple[Unknowns, np.ndarray]:
    """An animal's unknowns, and Ψ on them as a triangle for each row of the `network`.

    With `mate_noise`, her herd mates' lasting errors count too. They do not average out over her test days, as Liu's B
    has them do: the mean of n mates adds 1/n of their variance to N. A record then also stays whole, as one piece of
    information on the sum of an animal's direct effects and its dam's maternal ones, unless another dam reared it.
    """
    structure, size = equations.structure, equations.design.genetic.size
    effects = structure.model.effects
    # By column of IDs, the genetic effects and the random ones that belong to that animal.
    columns = dict.fromkeys(effects[name].by[0] for name in structure.genetic)
    genetic, lasting = (
        {
            column: [name for name in structure.model.effects_of(kind) if effects[name].by == [column]]
            for column in ["animal", *columns]
        }
        for kind in ("genetic", "random")
    )
    curves = _Curves(equations, [name for column in genetic for name in genetic[column] + lasting[column]], mate_noise)

    by_own_dam = (
        {} if mate_noise is None else {c: _by_own_dam(equations, genetic[c][0]) for c in columns if c != "animal"}
    )
    maternal = [column for column, own in by_own_dam.items() if own.any() and structure.direct]
    whole = np.all([by_own_dam[column] for column in maternal], axis=0) if maternal else None
    unknowns = Unknowns(size, np.empty((0, size)))
    if maternal:
        of_dam, of_nursing = ([name for column in maternal for name in kind[column]] for kind in (genetic, lasting))
        left, values, right = np.linalg.svd(curves.target(of_dam, of_nursing), full_matrices=False)
        kept = values > 1e-9 * values[0]
        unknowns = Unknowns(size, right[kept])
    information: np.ndarray = np.zeros((len(network), math.comb(unknowns.sizes[-1] + 1, 2)), dtype)

    def add(target: np.ndarray, named: list[str], cows: np.ndarray | None) -> None:
        threads.each(curves.reader(target, named, None, cows, (information, network.row)), curves.parts)

    if maternal:
        unrecorded = np.zeros((len(left), unknowns.sizes[1] - size))
        target = np.hstack([curves.loading(genetic["animal"]), unrecorded, (left * values)[:, kept]])
        add(target, genetic["animal"] + of_dam + of_nursing, whole)
    for column in columns:
        cows = ~whole if whole is not None and column in ("animal", *maternal) else None
        if column == "animal":
            add(curves.loading(genetic[column]), genetic[column], cows)
        else:
            for dams, blocks in _from_young(curves, genetic[column], lasting[column], cows):
                information[network.row[dams], : blocks.shape[1]] += blocks
    return unknowns, information


def _by_own_dam(equations: Equations, effect: str) -> np.ndarray:
    """For each cow, whether all her records have her dam as their level of a genetic effect."""
    datum, records = equations.datum, equations.datum.records
    dam = datum.families.parents[records.cow_node, 1]

    def of_part(part: int) -> np.ndarray:
        first, last = records.cows_of(part)
        level = datum.record_levels(effect, part)
        starts = records.run_record[records.cow_run[first:last]] - records.records_of(part).start
        return (np.minimum.reduceat(level, starts) == dam[first:last]) & (
            np.maximum.reduceat(level, starts) == dam[first:last]
        )

    return np.concatenate(threads.each(of_part, records.parts)) & (dam >= datum.families.groups)


def _from_young(
    curves: "_Curves", genetic: list[str], lasting: list[str], cows: np.ndarray | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Sum over the young for the dam's genetic and lasting effects together, and then absorb the latter."""
    target = curves.target(genetic, lasting)
    size, whole = curves.loading(genetic).shape[1], target.shape[1]
    dams = np.unique(curves.equations.datum.copies(genetic[0]).level)
    sums = np.zeros((len(dams), whole * (whole + 1) // 2))
    for nodes, blocks in threads.stream(curves.reader(target, genetic + lasting, genetic[0], cows), curves.parts):
        np.add.at(sums, np.searchsorted(dams, nodes), blocks)
    informed = np.flatnonzero((dams >= 0) & sums.any(axis=1))
    for span in threads.spans(len(informed), 1 << 12):
        matrices = symmetric(sums[informed[slice(*span)]])
        link = matrices[:, size:, :size]
        kept = matrices[:, :size, :size] - link.mT @ np.linalg.solve(
            matrices[:, size:, size:] + np.eye(whole - size), link
        )
        yield dams[informed[slice(*span)]], kept[:, *np.tril_indices(size)]


class _Curves:
    """An animal's curves, ordered parity → trait → term, on the distinct terms of some effects."""

    def __init__(self, equations: Equations, effects: list[str], mate_noise: np.ndarray | None) -> None:
        self.equations, self.effects, self.parts = equations, effects, equations.datum.records.parts
        terms = [self._values(name) for name in effects]
        self._terms, columns = np.unique(np.hstack(terms), axis=1, return_inverse=True)
        columns = columns.ravel()  # numpy 2.0.0 gives it two axes
        self._columns = dict(zip(effects, np.split(columns, np.cumsum([len(one.T) for one in terms])), strict=False))
        self._parities = max(map(equations.structure.parities_of, effects))
        self._group = equations.structure.model.contemporary_effect
        if self._group in (*effects, *equations.structure.absorbed):
            self._group = None
        self._inverses = group_inverses(equations, self._group) if self._group else np.empty((0, 0, 0))
        self._mate_noise = mate_noise

    def loading(self, effects: list[str]) -> np.ndarray:
        """(curves, unknowns), of effects that share their unknowns."""
        design = self.equations.design
        loading = np.zeros(
            (self._parities, design.sizes.traits, len(self._terms.T), design.loading(effects[0]).shape[1])
        )
        for name in effects:
            for term, column in enumerate(self._columns[name]):
                loading[:, :, column] += design.loadings[name][:, :, term].swapaxes(0, 1)
        return flat_loading(loading.reshape(self._parities, -1, loading.shape[-1]))

    def target(self, genetic: list[str], lasting: list[str]) -> np.ndarray:
        """The loading on one animal's genetic unknowns, and then on those of its lasting effects."""
        return np.hstack([self.loading(genetic), *(self.loading([name]) for name in lasting)])

    def covariance(self, effects: list[str]) -> np.ndarray:
        """Those on different animals are taken as independent."""
        model, size = (
            self.equations.structure.model,
            self._parities * len(self._terms.T) * self.equations.design.sizes.traits,
        )
        together: dict[tuple[str, str], list[str]] = {}
        for key, names in model.correlated.items():
            for name in names:
                if name in effects:
                    together.setdefault((key, model.effects[name].by[0]), []).append(name)
        return sum((self.loading(names) @ self.loading(names).T for names in together.values()), np.zeros((size, size)))

    def reader(
        self,
        target: np.ndarray,
        named: list[str],
        by: str | None,
        chosen: np.ndarray | None,
        into: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
        """For a part: the nodes that `by` names, or else the cows' own, and Ψ on `target` for each.

        `target` holds the `named` effects, and the others are noise. Only the `chosen` cows count, or all if None.
        `into` is a table and each node's row there, to which Ψ is then added.
        """
        noise = self.covariance([name for name in self.effects if name not in named])
        equations, datum, group = self.equations, self.equations.datum, self._group
        records, traits = datum.records, equations.design.sizes.traits
        terms = np.ascontiguousarray(self._terms)
        group_terms = np.ascontiguousarray(self._values(group)) if group else np.empty((len(terms), 0))
        sizes = (traits, len(terms.T), self._parities, len(group_terms.T), group in datum.run_effects)
        inform, width = _information_kernel(sizes, datum.large), traits * len(group_terms.T)
        of_mates = noise + _UNKNOWN_IN_A_MATE * target @ target.T

        def of_part(part: int) -> tuple[np.ndarray, np.ndarray]:
            first, last = records.cows_of(part)
            starts, cows, nodes = (
                records.cow_run[first : last + 1],
                np.arange(first, last),
                records.cow_node[first:last],
            )
            if by is not None:  # a young animal may have had several dams
                of_run = datum.record_levels(by, part)[
                    records.run_record[starts[0] : starts[-1]] - records.records_of(part).start
                ]
                starts = np.union1d(starts, starts[0] + 1 + np.flatnonzero(np.diff(of_run)))
                cows, nodes = (
                    np.searchsorted(records.cow_run, starts[:-1], "right") - 1,
                    of_run[starts[:-1] - starts[0]],
                )
            runs = np.column_stack([starts[:-1], starts[1:]])
            if chosen is not None:
                runs, nodes, cows = runs[chosen[cows]], nodes[chosen[cows]], cows[chosen[cows]]
            spread = np.zeros((len(cows), equations.structure.parities))
            if self._mate_noise is not None:
                spread = np.sqrt(self._mate_noise[cows], dtype=float)
            inverses, place = np.empty((0, width, width)), (0, 0)
            if group:
                own = datum.copies(group).of_part(part)
                inverses, place = (
                    self._copy_inverses(group, own),
                    (datum.column(group), int(datum.rows(group).start + own.start)),
                )
            most = min(len(inverses), equations.most_records_a_cow)
            work = _Work(
                np.full(len(inverses), -1, np.int32),
                np.empty((most, 3), np.int64),
                np.empty((most, width, len(target))),
            )
            if into:
                out, out_row = into[0], into[1][nodes]
            else:
                out, out_row = (
                    np.zeros((len(nodes), math.comb(target.shape[1] + 1, 2))),
                    np.arange(len(nodes), dtype=np.int32),
                )
            tables, groups = (
                Tables(records.walk, terms, equations.design.precision),
                _Groups(group_terms, inverses, *place),
            )
            inform(
                runs, tables, groups, _Own(np.ascontiguousarray(target), noise, of_mates, spread), work, out, out_row
            )
            records.release(part)
            return nodes, out

        return of_part

    def _values(self, effect: str) -> np.ndarray:
        design, records = self.equations.design, self.equations.datum.records
        if effect in design.terms:
            return design.basis[:, design.terms[effect]]
        return effect_values(self.equations.structure, effect, records.point_time, records.point_covariates)

    def _copy_inverses(self, group: str, own: slice) -> np.ndarray:
        """H⁺ on the curve of each of a part's copies."""
        copies, loading = self.equations.datum.copies(group), self.equations.design.by_parity(group)
        level, factor = copies.level[own], loading[copies.parity[own]]
        if not len(self._inverses):
            return np.zeros((len(level), loading.shape[1], loading.shape[1]))
        return np.ascontiguousarray(factor @ self._inverses[level] @ factor.mT * (level >= 0)[:, None, None])


class _Groups(NamedTuple):
    """The contemporary groups of one part."""

    group_values: np.ndarray
    inverses: np.ndarray
    column: int
    first_copy: int


class _Own(NamedTuple):
    target: np.ndarray
    noise: np.ndarray
    of_mates: np.ndarray
    spread: np.ndarray


class _Work(NamedTuple):
    entry_of_copy: np.ndarray
    entries: np.ndarray
    links: np.ndarray


@hot_kernel
def _add_with_noise(found: np.ndarray, own: _Own, out: np.ndarray, out_row: np.ndarray) -> None:
    """Ψ for eight cows. With B = UU′, which may be singular, it is (U′L)′(I + U′NU)⁻¹(U′L).

    A row of `found` has B, its diagonal before the groups were absorbed, and the `spread` of each of its rows.
    """
    (count, size), lanes = own.target.shape, scratch_numbers(LANES)
    given, psi = lane_scratch(found, (count + 2, count)), lane_scratch(found, (triangle(size),))
    n, product = lane_scratch(found, (count, count)), lane_scratch(found, (count, count))
    loaded, unwanted = lane_scratch(found, (size, count)), spare_rows(out, triangle(size))
    for lane in range(LANES):
        lanes[lane] = lane
    gather(rows(found, lanes), given.size, given)
    u, gross, spread = given, given[count], given[count + 1]
    for j in range(count):
        for i in range(j, count):
            for m in range(j):
                u[i, j] -= u[i, m] * u[j, m]
            n[i, j] = n[j, i] = own.noise[i, j] + spread[i] * spread[j] * own.of_mates[i, j]
        # A pivot that is mere rounding leaves a column of zeros.
        excess = max(u[j, j] - 1e-11 * gross[j], 0.0)
        factor = excess / max(excess, 1e-300) / np.sqrt(max(u[j, j], 1e-300))
        for i in range(j, count):
            u[i, j] *= factor
    for i in range(count):
        for j in range(count):
            total = 0.0
            for m in range(i, count):
                total += u[m, i] * n[j, m]
            product[i, j] = total
        for j in range(size):
            total = 0.0
            for m in range(i, count):
                total += u[m, i] * own.target[m, j]
            loaded[j, i] = total
    for i in range(count):
        for j in range(i + 1):
            total = 1.0 if i == j else 0.0
            for m in range(i, count):
                total += u[m, i] * product[j, m]
            n[i, j] = n[j, i] = total
    inverse_root(n, count, 1.0, product)
    for j in range(size):
        for i in range(count - 1, -1, -1):
            total = 0.0
            for m in range(i + 1):
                total += product[i, m] * loaded[j, m]
            loaded[j, i] = total
        for k in range(j + 1):
            total = 0.0
            for m in range(count):
                total += loaded[j, m] * loaded[k, m]
            psi[triangle(j) + k] = total
    for lane in range(LANES):
        lanes[lane] = out_row[lane] if lane < len(out_row) else -1
    add_to(rows_or(out, lanes, unwanted), len(psi), psi)


@sized
def _information_kernel(known: Sizes) -> Callable[..., None]:
    def inform(
        sizes: Sizes,
        runs: np.ndarray,
        tables: Tables,
        groups: _Groups,
        own: _Own,
        work: _Work,
        out: np.ndarray,
        out_row: np.ndarray,
    ) -> None:
        """B, cow by cow. `links` holds each group's X′R⁻¹Z."""
        walk, values, precision = tables
        group_values, inverses, column, first_copy = groups
        entry_of_copy, entries, links = work
        traits, terms, parities, group_terms, by_run = settle(known, sizes)
        width, group_width = traits * terms, traits * group_terms
        size = parities * width
        b, found = scratch_matrix(size, size), scratch_matrix(LANES, (size + 2) * size)
        run_sum, row_spread, h_link = scratch_matrix(width, width), scratch(size), scratch(width)
        clear_matrix(found, LANES, (size + 2) * size)
        cell, values, precision = shaped(walk.cell, (2,)), shaped(values, (terms,)), shaped(precision, (traits, traits))
        group_values, inverses = shaped(group_values, (group_terms,)), shaped(inverses, (group_width, group_width))
        links, entries = shaped(links, (group_width, size)), shaped(entries, (3,))
        for unit in range(len(runs)):
            clear_matrix(b, size, size)
            clear(row_spread, size)
            count = 0
            for run in range(runs[unit, 0], runs[unit, 1]):
                parity = min(int(walk.run_parity[run]), parities - 1)
                clear_matrix(run_sum, width, width)
                for place in range(walk.run_record[run], walk.run_record[run + 1]):
                    record = np.uint64(place)
                    z, weight = values[cell[record, 0]], precision[cell[record, 1]]
                    for t in range(traits):
                        for i in range(terms):
                            for s in range(traits):
                                for j in range(terms):
                                    run_sum[t * terms + i, s * terms + j] += z[i] * weight[t, s] * z[j]
                    if group_terms == 0:
                        continue
                    copy = np.uint32(
                        (walk.run_copy[run, column] if by_run else walk.record_copy[record, column]) - first_copy
                    )
                    if entry_of_copy[copy] < 0:
                        entry_of_copy[copy] = count
                        entries[count, 0], entries[count, 1] = copy, parity
                        clear_matrix(links[count], group_width, size)
                        count += 1
                    entry, x = np.uint32(entry_of_copy[copy]), group_values[cell[record, 0]]
                    entries[entry, 2] = parity
                    for t in range(traits):
                        for i in range(group_terms):
                            for s in range(traits):
                                for j in range(terms):
                                    links[entry, t * group_terms + i, parity * width + s * terms + j] += (
                                        x[i] * weight[t, s] * z[j]
                                    )
                for i in range(width):
                    row_spread[parity * width + i] = max(
                        row_spread[parity * width + i], own.spread[unit, walk.run_parity[run]]
                    )
                    for j in range(width):
                        b[parity * width + i, parity * width + j] += run_sum[i, j]

            lane = found[unit % LANES]
            for i in range(size):
                lane[size * size + i], lane[size * size + size + i] = b[i, i], row_spread[i]
            for listed in range(count):
                entry_of_copy[entries[listed, 0]] = -1
                inverse, link = inverses[entries[listed, 0]], links[listed]
                for p in range(np.uint8(entries[listed, 1]), np.uint8(entries[listed, 2]) + 1):
                    for q in range(np.uint8(entries[listed, 1]), np.uint8(entries[listed, 2]) + 1):
                        for g in range(group_width):
                            clear(h_link, width)
                            for h in range(group_width):
                                for j in range(width):
                                    h_link[j] += inverse[g, h] * link[h, q * width + j]
                            for i in range(width):
                                for j in range(width):
                                    b[p * width + i, q * width + j] -= link[g, p * width + i] * h_link[j]

            for i in range(size):
                for j in range(size):
                    lane[i * size + j] = b[i, j]
            if unit % LANES == LANES - 1 or unit == len(runs) - 1:
                _add_with_noise(found, own, out, out_row[unit - unit % LANES : unit + 1])

    return inform
