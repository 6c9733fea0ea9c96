"""What it costs each animal that its records are only compared with its mates', from a model of one trait.

In that model each animal's own information on the best known value is one weighted record. The cost is counted once, in
one of three places: the cohorts' levels, the herds' levels, or, for what both leave, the messages between relatives.
"""

from dataclasses import dataclass, replace

import numpy as np

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packed import release_set_up
from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.proofs.contemporaries import compared_in, prior_in_cows
from rrtdm_cli.proofs.reliability.cohort_errors import cohort_errors, herd_errors, links_within_cows
from rrtdm_cli.proofs.reliability.cohorts import Cohorts, Recorded, cohort_variances, find_cohorts
from rrtdm_cli.proofs.reliability.full_sibs import SIB, Network
from rrtdm_cli.proofs.reliability.herds_apart import Herds, herds_apart
from rrtdm_cli.proofs.reliability.level_members import members_by_class, members_of
from rrtdm_cli.proofs.reliability.pedigree_passes import one_trait_unknown
from rrtdm_cli.proofs.reliability.related_mates import Contrasts, Lineages

_LARGE_LEVEL = 200  # cows; a further fixed effect with so many a level hardly compares relatives with each other
_LEAST_CONTRAST = 1e-3
# These decide only whether to warn. A national population has some odd herds.
_CLOSED_HERD_COWS, _CLOSED_HERD_INBREEDING, _CLOSED_SHARE = 30, 0.07, 0.01
_FEW_FAMILIES = 0.06
_FOSTERED_SHARE = 0.01


@dataclass(frozen=True)
class Levels:
    """By node."""

    errors: np.ndarray  # float32 (nodes, 2): the error variance from the strata, and from the other cohorts and herds
    reliability: np.ndarray  # (nodes, 1): the one trait's, without that error
    by_genotypes: np.ndarray | None  # what these add to `errors`


@dataclass(frozen=True)
class Doubts:
    """Signs of the designs in which this approximation is known to be poor."""

    in_closed_herds: int = 0  # the cows of herds whose drift is not allowed for
    few_families: bool = False  # whether well-recorded cows are mostly compared with one or two other families
    fostered: int = 0  # the animals whose maternal effect is not of their own dam


@dataclass(frozen=True)
class Comparisons:
    # By row; the last four are those of `Relatives`.
    own: np.ndarray | None  # the part of its own information that is left, if the records are of its young
    lost: np.ndarray
    lost_ahead: np.ndarray
    shared: np.ndarray
    inbreeding: np.ndarray
    levels: Levels | None  # None without fixed effects
    doubts: Doubts


def compare(
    equations: Equations, genomic: GenomicPrior | None, network: Network, weights: np.ndarray, inbreeding: np.ndarray
) -> Comparisons:
    """Both arrays are by node. `genomic` has no groups."""
    datum, structure = equations.datum, equations.structure
    cows = _recorded(equations, weights)
    lineages, fixed = Lineages(network, cows, weights), structure.model.effects_of("fixed")
    recent, levels, doubts = lineages.recent_inbreeding(inbreeding), None, Doubts()
    if fixed and cows.weight.max() > 1e-9:
        sizes = {name: equations.design.block_of(name).levels for name in fixed}
        finest = max(fixed, key=lambda name: (name == structure.model.contemporary_effect, sizes[name]))
        members = members_of(equations, finest)
        cohorts = find_cohorts(datum, cows, members)
        within = links_within_cows(equations, finest, members, cohorts)
        cohorts = replace(cohorts, of_level=cohorts.of_level[:0].copy())  # from here on, memory is scarce
        release_set_up(datum)
        small = [name for name in fixed if name != finest and sizes[name] * _LARGE_LEVEL > len(cows.node)]
        fine = lineages.in_levels(members)
        del members
        for name in small:
            fine = Contrasts(*map(np.minimum, fine, lineages.in_levels(members_of(equations, name))))
        herds = herds_apart(datum, cows, cohorts) if structure.direct else None
        in_all, kept = np.minimum(fine.by_parent, 1), _beyond_levels(lineages, fine, cohorts, herds)
        if herds:
            closed = _in_closed_herds(equations, cows, cohorts, herds, inbreeding)
            doubts = Doubts(closed, _among_few_families(network, cows, fine, kept))
        del fine
        release_set_up(datum)

        # The mates' noise has taken each cow's leverage in the cohorts and herds out of her weight already.
        leverage = np.einsum("ci,ci->c", cohorts.of_cow, cohorts.of_cow)
        if herds:
            leverage += (herds.unexplained / herds.weight)[herds.of_cow]
        whole = cows._replace(weight=cows.weight / np.maximum(1 - leverage * cows.weight * (1 + cows.weight), 0.5))
        restored = weights + np.bincount(cows.node, whole.weight - cows.weight, len(weights))
        plain = equations.prior.pedigree.without_groups()
        errors = cohort_errors(plain, restored, whole, cohorts, within)
        by_genotypes = cohort_errors(genomic, restored, whole, cohorts, within) - errors if genomic else None
        del plain
        before, after = (1 - one_trait_unknown(network, own, recent, datum.large) for own in (weights, restored))
        errors[:, 1] += (before - after)[:, 0] + (herd_errors(herds, restored, whole, datum.large) if herds else 0)
        levels = Levels(errors, before, by_genotypes)
    else:
        kept = Contrasts.whole(len(network))
        in_all = kept.by_parent
    for name in compared_in(equations):
        if name not in fixed:
            found = lineages.in_levels(members_of(equations, name), prior_in_cows(equations, name))
            in_all = in_all * np.minimum(found.by_parent, 1)
            kept = Contrasts(*(old * np.clip(new, 0, 1) for old, new in zip(kept, found, strict=True)))
    own, doubts = None if structure.direct else kept.own, replace(doubts, fostered=_fostered(equations))
    return Comparisons(own, 1 - kept.by_parent, 1 - in_all, 1 - kept.by_link, recent, levels, doubts)


def _recorded(equations: Equations, weights: np.ndarray) -> Recorded:
    records = equations.datum.records
    if equations.structure.direct:
        return Recorded(np.asarray(records.cow_node), weights[records.cow_node].astype(np.float32))
    level = _first_levels(equations, equations.structure.genetic[0])
    node = np.maximum(level, 0)
    return Recorded(node, (weights[node] * (level >= 0) / np.bincount(level + 1)[level + 1]).astype(np.float32))


def _first_levels(equations: Equations, effect: str) -> np.ndarray:
    """That of each cow's first record."""
    records = equations.datum.records
    levels = np.concatenate([equations.datum.record_levels(effect, part) for part in records.parts])
    return levels[records.run_record[records.cow_run[:-1]]]


def _fostered(equations: Equations) -> int:
    """The messages tie a record's direct effect to its parents' effects, and to no other animal's."""
    structure, datum = equations.structure, equations.datum
    fostered = np.zeros(len(datum.records.cow_node), bool)
    for effect in set(structure.genetic) - set(structure.direct) if structure.direct else ():
        level, parents = _first_levels(equations, effect), datum.families.parents[datum.records.cow_node]
        fostered |= (level >= 0) & np.all(parents != level[:, None], axis=1)
    return int(fostered.sum()) if fostered.mean() >= _FOSTERED_SHARE else 0


def _beyond_levels(lineages: Lineages, fine: Contrasts, cohorts: Cohorts, herds: Herds | None) -> Contrasts:
    """The contrasts within the effects' levels, as against those within cohorts and herds."""
    coarse = lineages.in_cohorts(cohorts.of_cow)
    if herds and herds.unexplained.max() > _LEAST_CONTRAST:
        links, home = lineages.network.links, np.zeros(len(lineages.network), np.int32)
        home[lineages.network.row] = herds.home
        home[links.parents[links.kind == SIB, 1]] = home[links.kind == SIB]
        counted = (home[links.parents] == home[:, None]) * herds.unexplained.astype(np.float32)[home, None]
        for wide, narrow in zip(coarse[1:], lineages.in_levels(members_by_class(herds.of_cow))[1:], strict=True):
            wide -= counted * np.maximum(wide - narrow, 0)
    own, by_parent = (np.minimum((fine[k] + _LEAST_CONTRAST) / (coarse[k] + _LEAST_CONTRAST), 1) for k in range(2))
    # Error variances add, where information multiplies.
    return Contrasts(own, by_parent, np.clip(1 + (fine.by_link - coarse.by_link) / np.maximum(coarse.by_link, 1), 0, 2))


def _in_closed_herds(
    equations: Equations, cows: Recorded, cohorts: Cohorts, herds: Herds, inbreeding: np.ndarray
) -> int:
    """A herd's mean inbreeding is half the variance of its drift, and only the cohorts follow that over time."""
    size = np.bincount(herds.of_cow)
    excess = np.bincount(herds.of_cow, inbreeding[cows.node]) - _CLOSED_HERD_INBREEDING * size
    if np.any((excess > 0) & (size >= _CLOSED_HERD_COWS)):
        excess -= (
            np.bincount(herds.of_cow, cohort_variances(equations.datum.families.without_groups(), cows, cohorts)) / 2
        )
    count = int(size[(excess > 0) & (size >= _CLOSED_HERD_COWS)].sum())
    return count if count >= _CLOSED_SHARE * len(cows.node) else 0


def _among_few_families(network: Network, cows: Recorded, fine: Contrasts, kept: Contrasts) -> bool:
    """If the share τ of a cow's mates are her family, and the others come in families of that size, the error of those
    families' mean is τ(1 − τ) that of one. It is left out, and counts the more, the more her records tell."""
    row = network.row[cows.node]
    parents = np.where(network.links.kind[row] == SIB, np.float32(1), np.float32(2))
    family, uncounted = (
        np.clip((2 - one.by_link[:, 0] - one.by_link[:, 1])[row] / parents, 0, 1) for one in (fine, kept)
    )
    return bool(np.mean(uncounted * (1 - family) * cows.weight / (1 + cows.weight)) > _FEW_FAMILIES)
