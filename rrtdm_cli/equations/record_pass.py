"""The pass over the records that every round makes, for eight cows at a time and in the precision of its tables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.cow_batches import Batches
from rrtdm_cli.equations.design import CowSizes
from rrtdm_cli.kernels.blocks import clear, triangle
from rrtdm_cli.kernels.jit import Sizes, settle, shaped, sized
from rrtdm_cli.kernels.lanes import (
    LANES,
    add_to,
    fetch_ahead,
    fetch_stretch,
    gather,
    gather_and_add,
    in_lanes,
    lane_scratch,
    put,
    rows,
    rows_or,
    spare_rows,
    total_of,
)

_AHEAD, _SLOTS_AHEAD = 2, 32  # batches, and slots


class Lookups(NamedTuple):
    basis: np.ndarray  # (points, terms), padded to a multiple of four columns, which are read together
    precision: np.ndarray  # (classes + 1, traits × traits): R⁻¹, and then zeros
    loading: np.ndarray  # from a cow's genetic unknowns to her curves


def make_lookups(basis: np.ndarray, precision: np.ndarray, loading: np.ndarray, dtype: type) -> Lookups:
    basis = np.pad(basis, [(0, 0), (0, -basis.shape[1] % 4)])
    precision = np.pad(precision.reshape(len(precision), -1), [(0, 1), (0, 0)])
    return Lookups(*(np.ascontiguousarray(table, dtype) for table in (basis, precision, loading)))


class Unknowns(NamedTuple):
    """A vector as the records see it."""

    genetic: np.ndarray  # (nodes, genetic unknowns)
    run: np.ndarray  # (copies, traits × terms)
    record: np.ndarray  # (copies, traits)


class ByRecord(NamedTuple):
    """A part's share of what a product does without. Each may be empty."""

    record: np.ndarray  # `record_of_slot`, for the next two
    values: np.ndarray  # y
    weighted: np.ndarray  # takes Mu
    own_sums: np.ndarray  # (cows, parities × traits × terms): takes each cow's Z′Mu


def empty_slots(batches: Batches, sizes: CowSizes, dtype: np.dtype) -> np.ndarray:
    """Room for a batch's terms, weights and u between its two halves."""
    return np.empty((batches.most_slots, sizes.terms + 3 + sizes.traits * (sizes.traits + 1), LANES), dtype)


@sized
def record_kernel(known: Sizes) -> Callable[..., float]:
    def pass_over_records(
        sizes: Sizes,
        batches: Batches,
        lookups: Lookups,
        absorption: np.ndarray,
        x: Unknowns,
        out: Unknowns,
        by_record: ByRecord,
        slots: np.ndarray,
    ) -> float:
        """With u = Wx − y, add W′Mu to `out` and return u′Mu. An empty `absorption` stands for M = R⁻¹."""
        record, values, weighted, own_sums = by_record
        traits, terms, absorbed_terms, own_terms, parities, size, _, run_effects, record_effects = settle(known, sizes)
        width, absorbed_width, own_width = traits * terms, traits * absorbed_terms, traits * own_terms
        padded, first_u = (terms + 3) & -4, terms + traits * traits
        basis, precision = shaped(lookups.basis, (padded,)), shaped(lookups.precision, (traits * traits,))
        animal, curve = lane_scratch(basis, (size,)), lane_scratch(basis, (width,))
        u, mu, energy = lane_scratch(basis, (traits,)), lane_scratch(basis, (traits,)), lane_scratch(basis, (1,))
        own, on_own = lane_scratch(basis, (absorbed_width,)), lane_scratch(basis, (parities * own_width,))
        gathered = lane_scratch(basis, (parities * absorbed_width,))
        absorbed = lane_scratch(basis, (parities * absorbed_width,))
        no_values, unwanted = spare_rows(values, traits), spare_rows(weighted, traits)
        genetic, genetic_out = shaped(x.genetic, (size,)), shaped(out.genetic, (size,))
        run_in, run_out = shaped(x.run, (width,)), shaped(out.run, (width,))
        record_in, record_out = shaped(x.record, (traits,)), shaped(out.record, (traits,))
        loading, held = shaped(lookups.loading, (own_width, size)), shaped(in_lanes(slots), (first_u + traits + 3,))
        run_copy = shaped(batches.run_copy, (run_effects, LANES))
        record_copy = shaped(batches.record_copy, (record_effects, LANES))
        point, residual_class = shaped(batches.point, (LANES,)), shaped(batches.residual_class, (LANES,))
        node, triangles, whole_energy, at = shaped(batches.node, (LANES,)), in_lanes(absorption), 0.0, 0
        for batch in range(len(node)):
            first_step, last_step = batches.first_step[batch], batches.first_step[batch + 1]
            origin, coming = batches.first_slot[first_step], node[min(batch + _AHEAD, len(node) - 1)]
            used = int(batches.parity[last_step - 1]) + 1
            for column in (0, size - 1):
                fetch_ahead(rows(genetic, coming), column)
                fetch_ahead(rows(genetic_out, coming), column)
            fetch_stretch(node, batch + 4 * _AHEAD, 1)
            fetch_stretch(triangles, at, triangle(used * absorbed_width))
            fetch_stretch(run_copy, first_step + 4 * _AHEAD, parities)
            gather(rows(genetic, node[batch]), size, animal)
            clear(gathered, parities * absorbed_width)
            clear(absorbed, parities * absorbed_width)
            clear(on_own, parities * own_width)

            # u, and Z′R⁻¹u on the absorbed terms.
            for step in range(first_step, last_step):
                parity = int(batches.parity[step])
                clear(curve, width)
                for t in range(traits):
                    for b in range(own_terms):
                        for j in range(size):
                            curve[t * terms + b] += loading[parity, t * own_terms + b, j] * animal[j]
                for effect in range(run_effects):
                    gather_and_add(rows(run_in, run_copy[step, effect]), width, curve)
                clear(own, absorbed_width)
                for place in range(batches.first_slot[step], batches.first_slot[step + 1]):
                    slot, kept = np.uint64(place), held[np.uint64(place - origin)]
                    fetch_stretch(point, place + _SLOTS_AHEAD, 1)
                    fetch_stretch(residual_class, place + _SLOTS_AHEAD, 1)
                    fetch_stretch(record_copy, place + _SLOTS_AHEAD, 1)
                    gather(rows(basis, point[slot]), padded, kept)
                    gather(rows(precision, residual_class[slot]), traits * traits, kept[terms:])
                    clear(u, traits)
                    if len(values):
                        gather(rows_or(values, record[slot], no_values), traits, u)
                        for t in range(traits):
                            u[t] *= -1.0
                    for effect in range(record_effects):
                        gather_and_add(rows(record_in, record_copy[slot, effect]), traits, u)
                    for t in range(traits):
                        for b in range(terms):
                            u[t] += kept[b] * curve[t * terms + b]
                    for t in range(traits):
                        total = 0.0
                        for s in range(traits):
                            total += kept[terms + t * traits + s] * u[s]
                        for b in range(absorbed_terms):
                            own[t * absorbed_terms + b] += kept[b] * total
                        kept[first_u + t] = u[t]
                for i in range(absorbed_width):
                    gathered[parity * absorbed_width + i] += own[i]

            # The absorbed effects: K Z′R⁻¹u.
            if len(triangles):
                k = triangles[at:]
                at += triangle(used * absorbed_width)
                for i in range(parities * absorbed_width):
                    if i < used * absorbed_width:
                        total = k[triangle(i) + i] * gathered[i]
                        for j in range(i):
                            total += k[triangle(i) + j] * gathered[j]
                            absorbed[j] += k[triangle(i) + j] * gathered[i]
                        absorbed[i] += total

            # Mu, and its sums for every effect.
            energy[0] = 0.0
            clear(animal, size)
            for step in range(first_step, last_step):
                parity = int(batches.parity[step])
                for i in range(absorbed_width):
                    own[i] = absorbed[parity * absorbed_width + i]
                clear(curve, width)
                for place in range(batches.first_slot[step], batches.first_slot[step + 1]):
                    slot, kept = np.uint64(place), held[np.uint64(place - origin)]
                    for t in range(traits):
                        u[t] = kept[first_u + t]
                        for b in range(absorbed_terms):
                            u[t] -= kept[b] * own[t * absorbed_terms + b]
                    for t in range(traits):
                        mu[t] = 0.0
                        for s in range(traits):
                            mu[t] += kept[terms + t * traits + s] * u[s]
                        for b in range(terms):
                            curve[t * terms + b] += kept[b] * mu[t]
                        energy[0] += mu[t] * kept[first_u + t]
                    for effect in range(record_effects):
                        add_to(rows(record_out, record_copy[slot, effect]), traits, mu)
                    if len(weighted):
                        put(rows_or(weighted, record[slot], unwanted), traits, mu)
                for effect in range(run_effects):
                    add_to(rows(run_out, run_copy[step, effect]), width, curve)
                for t in range(traits):
                    for b in range(own_terms):
                        for j in range(size):
                            animal[j] += loading[parity, t * own_terms + b, j] * curve[t * terms + b]
                        on_own[parity * own_width + t * own_terms + b] += curve[t * terms + b]
            add_to(rows(genetic_out, node[batch]), size, animal)
            if len(own_sums):
                add_to(rows(own_sums, batches.cow[batch]), parities * own_width, on_own)
            whole_energy += total_of(energy[0])
        return whole_energy

    return pass_over_records
