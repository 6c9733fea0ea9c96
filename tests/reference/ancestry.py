"""Plain twins of the pedigree's kernels. `parents` has a sire and a dam for each animal, negative if unknown."""

import numpy as np


def tabular_relationships(parents, dtype=float):
    """Henderson's tabular method. Parents come first."""
    count = len(parents)
    a = np.zeros((count + 1, count + 1), dtype)  # the last row and column stand for the unknown parent
    for animal, (sire, dam) in enumerate(np.maximum(parents, -1)):
        a[animal, :animal] = a[:animal, animal] = (a[sire, :animal] + a[dam, :animal]) / 2
        a[animal, animal] = 1 + a[sire, dam] / 2
    return a[:count, :count]


def breed_table(parents, breed, breeds):
    """A row an animal: its heterosis, its recombination and its fractions. Parents come first."""
    table = np.zeros((len(parents), 2 + breeds))
    for animal, pair in enumerate(parents):
        own = np.eye(breeds)[breed[animal]] if breed[animal] >= 0 else np.full(breeds, np.nan)
        s, d = (table[parent, 2:] if parent >= 0 else own for parent in pair)
        table[animal] = [1 - s @ d, 1 - (s @ s + d @ d) / 2, *(s + d) / 2]
    return table


def ancestors(parents, animal):
    found, waiting = set(), [animal]
    while waiting:
        for parent in parents[waiting.pop()]:
            if parent >= 0 and parent not in found:
                found.add(int(parent))
                waiting.append(parent)
    return found


def loops(parents):
    above = [ancestors(parents, animal) for animal in range(len(parents))]
    circles = {frozenset(other for other in above[animal] if animal in above[other]) for animal in range(len(parents))}
    return {circle for circle in circles if len(circle) > 1}


def generation(parents, animal):
    return max((1 + generation(parents, parent) for parent in parents[animal] if parent >= 0), default=0)


def birth_year(parents, given, animal):
    if given[animal] >= 0:
        return given[animal]
    years = [birth_year(parents, given, child) for child in range(len(parents)) if animal in parents[child]]
    return min((year - 3 for year in years if year >= 0), default=-1)


def random_parents(seed, count, unknown=0.2, males=0.3):
    """A possible pedigree with overlapping generations, parents first."""
    random = np.random.default_rng(seed)
    male = random.random(count) < males
    parents = np.full((count, 2), -1, np.int32)
    for animal in range(count):
        for role, candidates in enumerate((np.flatnonzero(male[:animal]), np.flatnonzero(~male[:animal]))):
            if len(candidates) and random.random() >= unknown:
                parents[animal, role] = random.choice(candidates)
    return parents
