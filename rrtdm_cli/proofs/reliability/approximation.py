"""Approximate reliabilities: Liu's method, and its adjustment."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.design import Design
from rrtdm_cli.equations.genetic_prior import plain_pedigree
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packed import release_set_up
from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.kernels.blocks import triangle
from rrtdm_cli.proofs.contemporaries import confounded_with_fixed, confounded_with_groups, mate_noise
from rrtdm_cli.proofs.daughter_equivalents import daughter_contributions
from rrtdm_cli.proofs.expressions import Published
from rrtdm_cli.proofs.reliability.comparisons import Doubts, Levels, compare
from rrtdm_cli.proofs.reliability.full_sibs import make_network
from rrtdm_cli.proofs.reliability.genomic.ancestry_traits import AncestryTraits
from rrtdm_cli.proofs.reliability.genomic.genomic_gain import MarkerErrors, gain_bytes, genomic_ratios, pass_on_change
from rrtdm_cli.proofs.reliability.genomic.segments import Segments
from rrtdm_cli.proofs.reliability.own_information import own_information
from rrtdm_cli.proofs.reliability.pedigree_passes import (
    Passed,
    Relatives,
    daughter_information,
    left_unknown,
    message_bytes,
    pass_messages,
)


class ForCalves(NamedTuple):
    nodes: np.ndarray  # of the members of `errors.of_parent`
    segments: Segments
    errors: MarkerErrors


class Approximation(NamedTuple):
    passed: Passed
    doubts: Doubts
    for_calves: ForCalves | None  # with genotypes


def unit_functions(design: Design, published: Published) -> np.ndarray:
    """(names, unknowns): each published value in its own genetic standard deviations; zeros if it has no variance."""
    functions = published.weights @ design.genetic_loading
    return functions / np.maximum(np.linalg.norm(functions, axis=1, keepdims=True), 1e-300)


def approximate(
    equations: Equations,
    functions: np.ndarray,
    inbreeding: np.ndarray | None,
    give_back_memory: Callable[[], None] = lambda: None,
) -> Approximation:
    """Liu's method, or with each animal's `inbreeding` the adjusted one."""

    def tidy() -> None:
        release_set_up(equations.datum)
        give_back_memory()

    genomic = equations.genomic.without_groups() if equations.genomic and inbreeding is not None else None
    if not genomic:
        plain_pedigree(equations.prior, "Liu's method" if inbreeding is None else "an approximate reliability")
    passed, levels, doubts, traits = _by_pedigree(equations, genomic, functions, inbreeding, tidy)
    if not (genomic and traits):
        _add_level_errors(equations, functions, levels, passed)
        return Approximation(passed, doubts, None)

    members, (ratios, segments, marker_errors) = genomic.ancestry.nodes, genomic_ratios(genomic, traits, functions)
    without_levels = passed.after_all[members] * ratios
    passed = replace(passed, by_genotypes=_change_by_genotypes(genomic, passed, ratios))
    _add_level_errors(equations, functions, levels, passed)
    passed.after_all[:] += passed.by_genotypes
    # A calf has all of an error that its parents share, and not just a quarter from each.
    marker_errors.of_parent[:] += 2 * (passed.after_all[members] - without_levels)
    return Approximation(passed, doubts, ForCalves(members, segments, marker_errors))


def _by_pedigree(
    equations: Equations,
    genomic: GenomicPrior | None,
    functions: np.ndarray,
    inbreeding: np.ndarray | None,
    tidy: Callable[[], None],
) -> tuple[Passed, Levels | None, Doubts, AncestryTraits | None]:
    """The errors with the fixed effects known, and what is to be added to them."""
    datum, adjusted = equations.datum, inbreeding is not None
    network = make_network(datum.families, join_sibs=adjusted)
    noise = mate_noise(equations) if adjusted else None
    unknowns, information = own_information(equations, network, noise, precision_for(equations))
    padded = np.pad(functions, [(0, 0), (0, unknowns.sizes[-1] - unknowns.genetic)])

    def unknown_after(information: np.ndarray) -> np.ndarray:
        return network.by_node(left_unknown(information, padded, datum.large))

    after_own, levels, doubts = unknown_after(information), None, Doubts()
    if inbreeding is None:
        none = np.zeros((len(network), 2), np.float32)
        relatives = Relatives(none, none, none, np.zeros(len(network), np.float32), np.eye(unknowns.genetic))
    else:
        del information  # it takes as much memory as the comparisons, and is soon made again
        tidy()
        by_node = np.zeros(len(after_own), np.float32)
        by_node[datum.families.node] = inbreeding
        found = compare(equations, genomic, network, _one_trait_weights(after_own, functions), by_node)
        confounded = unknowns.widen(confounded_with_groups(equations))
        relatives = Relatives(found.lost, found.lost_ahead, found.shared, found.inbreeding, confounded)
        levels, doubts = found.levels, found.doubts
        tidy()
        information = own_information(equations, network, noise, precision_for(equations))[1]
        if found.own is not None:
            information *= found.own[:, None]
            after_own = unknown_after(information)
        del noise, by_node, found
    after_foreign = national = None
    if equations.foreign:  # a son's foreign record would count as a daughter's own
        national = daughter_information(network, unknowns, information, relatives, datum.large)
        bulls, blocks = equations.foreign.own_blocks()
        information[network.row[bulls], : triangle(unknowns.genetic)] += blocks[:, *np.tril_indices(unknowns.genetic)]
        after_foreign = unknown_after(information)
    tidy()
    after_all, from_daughters = pass_messages(network, unknowns, information, padded, relatives, datum.large)
    from_daughters, traits = from_daughters if national is None else national, None
    if genomic:
        members = network.row[genomic.ancestry.nodes]
        traits = AncestryTraits(genomic, information[members], unknowns.genetic, relatives.inbreeding[members])
    del relatives
    passed = Passed(after_own, unknown_after(information), after_all, from_daughters, after_foreign=after_foreign)
    return passed, levels, doubts, traits


def _one_trait_weights(after_own: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Each node's own information on the best known value."""
    varying = np.flatnonzero(functions.any(axis=1)) if functions.any() else np.zeros(1, int)
    best_known = varying[after_own[:: max(1, len(after_own) >> 16), varying].mean(axis=0).argmin()]
    return np.maximum(1 / np.maximum(after_own[:, best_known], 1e-9, dtype=float) - 1, 0) * functions.any()


def _change_by_genotypes(genomic: GenomicPrior, passed: Passed, ratios: np.ndarray) -> np.ndarray:
    families, nodes = genomic.pedigree.families, genomic.ancestry.nodes
    change, is_member = np.zeros_like(passed.after_all), np.zeros(len(families), bool)
    change[nodes], is_member[nodes] = passed.after_all[nodes] * (ratios - 1), True
    pass_on_change(families.parents, families.mendelian_variance, is_member, passed.after_progeny, change)
    return change


def _add_level_errors(equations: Equations, functions: np.ndarray, levels: Levels | None, passed: Passed) -> None:
    if levels is None:
        return
    unknown = passed.after_all
    taken_up = (confounded_with_fixed(equations), confounded_with_groups(equations))
    hidden = np.clip(np.einsum("fi,cij,fj->cf", functions, taken_up, functions), 0, 1).astype(np.float32)

    def add(piece: slice) -> None:
        # With less information h falls and var(μ) rises, both in proportion, so the error goes with the reliability.
        known = np.clip((1 - unknown[piece]) / np.maximum(levels.reliability[piece], 1e-9), 0, 1)
        unknown[piece] += levels.errors[piece] @ hidden * known
        if passed.by_genotypes is not None and levels.by_genotypes is not None:
            passed.by_genotypes[piece] += levels.by_genotypes[piece] @ hidden * known

    threads.each(add, vectors.pieces(len(unknown), len(functions)))


def approximation_bytes(equations: Equations, functions: int) -> int:
    """The messages take most, unless the model is so small that the comparisons do."""
    structure, records, effects = equations.structure, equations.datum.records, equations.structure.model.effects
    maternal = [name for name in structure.genetic if name not in structure.direct]
    lasting = [
        name for name in structure.model.effects_of("random") if effects[name].by in [effects[m].by for m in maternal]
    ]
    size = equations.design.genetic.size + structure.size(*maternal, *lasting)
    number, families = np.dtype(precision_for(equations)).itemsize, equations.datum.families
    nodes, width = len(families), size * (size + 1) // 2
    messages = (number * (width + 3 * functions) + 100) * nodes + message_bytes(families, width, number)
    most = max(messages, (number * functions + 350) * nodes + 4 * len(records.values))
    if genomic := equations.genomic:
        most = max(most, gain_bytes(genomic, equations.design.genetic.size) + (100 + 16 * functions) * nodes)
    return int(most + records.cow_run.nbytes + records.run_record.nbytes + records.run_copy.nbytes)


def precision_for(equations: Equations) -> type:
    """Single precision leaves an error of about 1e-6 in a reliability, and halves the memory."""
    return np.float32 if equations.datum.large else np.float64


def information_sources(passed: Passed, heritability: np.ndarray, foreign: bool, nodes: np.ndarray) -> list[np.ndarray]:
    """All the information in daughters, and the shares that its sources add in turn.

    They are own records, if asked `foreign` proofs, progeny, parents, and any genotypes.
    """
    steps = (passed.after_own, passed.after_progeny, passed.after_all)
    own, with_progeny, total = (daughter_contributions(step.take(nodes, 0), heritability) for step in steps)
    sums = [own, with_progeny, total]
    if passed.by_genotypes is not None:
        without = passed.after_all.take(nodes, 0) - passed.by_genotypes.take(nodes, 0)
        sums.insert(2, daughter_contributions(without, heritability))
    if foreign:
        after = passed.after_own if passed.after_foreign is None else passed.after_foreign
        sums.insert(1, daughter_contributions(after.take(nodes, 0), heritability))
    for step in range(len(sums) - 2, -1, -1):
        sums[step] = np.minimum(sums[step], sums[step + 1])
    scale = np.divide(1, total, out=np.zeros_like(total), where=total > 0)
    shares = (after - before for before, after in zip([0, *sums], sums, strict=False))
    return [one.astype(np.float32) for one in (total, *(share * scale for share in shares))]
