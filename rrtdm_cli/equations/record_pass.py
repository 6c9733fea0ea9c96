"""The pass over the records that every round makes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.packed import Tables
from rrtdm_cli.kernels.blocks import clear, triangle
from rrtdm_cli.kernels.jit import Sizes, prefetch, scratch, settle, shaped, sized

_AHEAD = 6  # cows


class Unknowns(NamedTuple):
    """A vector as the records see it."""

    genetic: np.ndarray  # (nodes, genetic unknowns)
    run: np.ndarray  # (copies, traits × terms)
    record: np.ndarray  # (copies, traits)


class OwnEffects(NamedTuple):
    """What each cow brings to her records."""

    loading: np.ndarray  # from her genetic unknowns to her curves
    absorption: np.ndarray


class Kept(NamedTuple):
    """What a pass leaves beside its sums."""

    weighted: np.ndarray
    keep: bool
    own_sums: np.ndarray


@sized
def record_kernel(known: Sizes) -> Callable[..., float]:
    def pass_over_records(
        sizes: Sizes,
        first_cow: int,
        last_cow: int,
        tables: Tables,
        cows: OwnEffects,
        values: np.ndarray,
        x: Unknowns,
        out: Unknowns,
        kept: Kept,
    ) -> float:
        """With u = Wx − y, add W′Mu to `out` and return u′Mu.

        Empty `values` stand for y = 0, and an empty `absorption` for M = R⁻¹. `weighted` takes Mu: that of all these
        cows' records if `keep`, or else of one cow after another. `own_sums`, unless empty, takes each cow's Z′Mu.
        """
        walk, basis, precision = tables
        loading, absorption = cows
        weighted, keep, own_sums = kept
        traits, terms, absorbed_terms, own_terms, parities, size, _, run_effects, record_effects = settle(known, sizes)
        width, absorbed_width = traits * terms, traits * absorbed_terms
        animal, animal_sum = scratch(size), scratch(size)
        curve, curve_sum = scratch(width), scratch(width)
        u, own, own_sum = scratch(traits), scratch(absorbed_width), scratch(absorbed_width)
        gathered, absorbed = scratch(parities * absorbed_width), scratch(parities * absorbed_width)
        genetic, genetic_out = shaped(x.genetic, (size,)), shaped(out.genetic, (size,))
        run_in, run_out = shaped(x.run, (width,)), shaped(out.run, (width,))
        record_in, record_out = shaped(x.record, (traits,)), shaped(out.record, (traits,))
        run_copy, record_copy = shaped(walk.run_copy, (run_effects,)), shaped(walk.record_copy, (record_effects,))
        cell, bases, precisions = shaped(walk.cell, (2,)), shaped(basis, (terms,)), shaped(precision, (traits, traits))
        loadings, mu = shaped(loading, (traits * own_terms, size)), shaped(weighted, (traits,))
        origin = walk.run_record[walk.cow_run[first_cow]]
        energy, at = 0.0, 0
        for cow in range(first_cow, last_cow):
            node, first_run, last_run = np.uint32(walk.cow_node[cow]), walk.cow_run[cow], walk.cow_run[cow + 1]
            if cow + _AHEAD < last_cow:
                prefetch(genetic, walk.cow_node[cow + _AHEAD])
                prefetch(genetic_out, walk.cow_node[cow + _AHEAD])
            if not keep:
                origin = walk.run_record[first_run]
            for j in range(size):
                animal[j], animal_sum[j] = genetic[node, j], 0.0
            clear(gathered, parities * absorbed_width)
            clear(absorbed, parities * absorbed_width)

            # R⁻¹u, and Z′R⁻¹u on the absorbed terms.
            parity = 0
            for run in range(first_run, last_run):
                parity = min(int(walk.run_parity[run]), parities - 1)
                clear(curve, width)
                for t in range(traits):
                    for b in range(own_terms):
                        total, row = 0.0, loadings[parity, t * own_terms + b]
                        for j in range(size):
                            total += row[j] * animal[j]
                        curve[t * terms + b] = total
                for effect in range(run_effects):
                    copy = np.uint32(run_copy[run, effect])
                    for i in range(width):
                        curve[i] += run_in[copy, i]
                clear(own_sum, absorbed_width)
                for place in range(walk.run_record[run], walk.run_record[run + 1]):
                    record, row_of_mu = np.uint64(place), np.uint64(place - origin)
                    z, weight = bases[cell[record, 0]], precisions[cell[record, 1]]
                    for t in range(traits):
                        total = -values[record, t] if len(values) else 0.0
                        for effect in range(record_effects):
                            total += record_in[np.uint32(record_copy[record, effect]), t]
                        for b in range(terms):
                            total += z[b] * curve[t * terms + b]
                        u[t] = total
                    for t in range(traits):
                        total = 0.0
                        for s in range(traits):
                            total += weight[t, s] * u[s]
                        mu[row_of_mu, t] = total
                        energy += total * u[t]
                        for b in range(absorbed_terms):
                            own_sum[t * absorbed_terms + b] += z[b] * total
                for i in range(absorbed_width):
                    gathered[parity * absorbed_width + i] += own_sum[i]

            # The absorbed effects: K Z′R⁻¹u.
            if len(absorption):
                k = absorption[at:]
                at += triangle((parity + 1) * absorbed_width)
                for block in range(parities):
                    if block <= parity:
                        for row_of_block in range(absorbed_width):
                            i = block * absorbed_width + row_of_block
                            total = k[triangle(i) + i] * gathered[i]
                            for j in range(i):
                                total += k[triangle(i) + j] * gathered[j]
                                absorbed[j] += k[triangle(i) + j] * gathered[i]
                            absorbed[i] += total
                for i in range(parities * absorbed_width):
                    energy -= absorbed[i] * gathered[i]

            # Mu, and its sums for every effect.
            for run in range(first_run, last_run):
                parity = min(int(walk.run_parity[run]), parities - 1)
                for i in range(absorbed_width):
                    own[i] = absorbed[parity * absorbed_width + i]
                clear(curve_sum, width)
                for place in range(walk.run_record[run], walk.run_record[run + 1]):
                    record, row_of_mu = np.uint64(place), np.uint64(place - origin)
                    z, weight = bases[cell[record, 0]], precisions[cell[record, 1]]
                    for t in range(traits):
                        total = 0.0
                        for b in range(absorbed_terms):
                            total += z[b] * own[t * absorbed_terms + b]
                        u[t] = total
                    for t in range(traits):
                        total = mu[row_of_mu, t]
                        for s in range(traits):
                            total -= weight[t, s] * u[s]
                        for b in range(terms):
                            curve_sum[t * terms + b] += z[b] * total
                        mu[row_of_mu, t] = total
                        for effect in range(record_effects):
                            record_out[np.uint32(record_copy[record, effect]), t] += total
                for effect in range(run_effects):
                    copy = np.uint32(run_copy[run, effect])
                    for i in range(width):
                        run_out[copy, i] += curve_sum[i]
                for t in range(traits):
                    for b in range(own_terms):
                        total, row = curve_sum[t * terms + b], loadings[parity, t * own_terms + b]
                        for j in range(size):
                            animal_sum[j] += row[j] * total
                        if len(own_sums):
                            own_sums[cow, parity, t * own_terms + b] += total
            for j in range(size):
                genetic_out[node, j] += animal_sum[j]
        return energy

    return pass_over_records
