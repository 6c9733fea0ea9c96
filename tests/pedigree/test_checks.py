import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.pedigree.checks import LOOP, Births, cut_false_links
from rrtdm_cli.pedigree.groups import birth_years
from rrtdm_cli.pedigree.loops import find_loops
from rrtdm_cli.pedigree.order import generations, renumbered, stable_order
from tests.reference import ancestry

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10**6)


@st.composite
def tangles(draw):
    count = draw(st.integers(1, 12))
    parent = st.integers(-1, count - 1)
    return np.array(draw(st.lists(st.tuples(parent, parent), min_size=count, max_size=count)), np.int32)


def repair(parents, names=None):
    count = len(parents)
    names = np.arange(count) if names is None else names
    births = Births(np.full(count, -np.inf), np.full(count, np.inf))
    return cut_false_links(parents, births, np.full(count, -1), lambda some: [f"{name:03}" for name in names[some]])


@quick
@given(seeds, st.integers(1, 25))
def test_generations_put_parents_first_from_any_order(seed, count):
    parents = renumbered(ancestry.random_parents(seed, count), np.random.default_rng(seed).permutation(count))
    generation = generations(parents)
    assert generation.tolist() == [ancestry.generation(parents, animal) for animal in range(count)]
    assert (renumbered(parents, stable_order(generation)) < np.arange(count)[:, None]).all()


@quick
@given(seeds, st.integers(1, 20))
def test_birth_years_come_from_the_oldest_progeny(seed, count):
    parents, random = ancestry.random_parents(seed, count), np.random.default_rng(seed)
    years = np.where(random.random(count) < 0.5, random.integers(1990, 2010, count), -1)
    assert birth_years(parents, years).tolist() == [ancestry.birth_year(parents, years, k) for k in range(count)]


@quick
@given(tangles())
def test_loops_hold_just_the_animals_that_descend_from_each_other(parents):
    assert {frozenset(loop.tolist()) for loop in find_loops(parents)} == ancestry.loops(parents)


@quick
@given(tangles(), seeds)
def test_repair_lists_every_cut_and_ignores_the_numbering(parents, seed):
    mended, order = parents.copy(), np.random.default_rng(seed).permutation(len(parents))
    cuts = repair(mended)
    assert all(animal not in ancestry.ancestors(mended, animal) for animal in range(len(parents)))
    assert set(mended[:, 0]) & set(mended[:, 1]) <= {-1}
    shuffled = renumbered(parents, order)
    repair(shuffled, order)
    np.testing.assert_array_equal(shuffled, renumbered(mended, order))
    for cut in cuts:
        mended[cut.animal, cut.role] = cut.parent
    np.testing.assert_array_equal(mended, parents)


@quick
@given(seeds)
def test_one_wrong_link_costs_one_cut(seed):
    parents = ancestry.random_parents(seed, 40, unknown=0.05, males=0.4)
    assert repair(parents) == []
    sire = parents[:, 0].max()
    parents[min(ancestry.ancestors(parents, sire), default=sire), 0] = sire
    assert [len(cut.animal) for cut in repair(parents)] == [1]


def test_a_loop_is_cut_where_birth_dates_do_not_bear_the_link_out():
    parents = np.array([[1, -1], [2, -1], [0, -1]], np.int32)
    births = Births(np.array([900, 100, -np.inf]), np.array([900, 100, np.inf]))
    (cuts,) = cut_false_links(parents, births, np.full(3, -1), lambda some: list(map(str, some)))
    assert cuts.fault == LOOP
    assert parents[0, 0] == 1
