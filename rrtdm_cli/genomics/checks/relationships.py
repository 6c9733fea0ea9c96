"""Compare genomic with pedigree relationships, on a sample of pairs."""

import numpy as np

from rrtdm_cli.genomics.packed_calls import MISSING, unpack
from rrtdm_cli.pedigree.ancestors import with_ancestors
from rrtdm_cli.pedigree.inbreeding import inbreeding_coefficients
from rrtdm_cli.pedigree.pedigree import Pedigree

_PAIRS_OF_A_KIND = 500
_LEAST_ANIMALS = 20


def sample_pairs(pedigree: Pedigree, animal: np.ndarray) -> np.ndarray:
    """(pairs, 2), as places in `animal`. Random pairs are nearly all unrelated, so half are parents or sibs."""
    random, count = np.random.default_rng(0), len(animal)
    place = np.full(len(pedigree) + 1, -1, np.int32)
    place[animal] = np.arange(count)
    by_row = np.argsort(animal)  # so that the order of the files does not matter
    kinds = [by_row[random.integers(count, size=(_PAIRS_OF_A_KIND, 2))] for _ in range(4)]
    for parent in (pedigree.sire[animal], pedigree.dam[animal]):
        kinds.append(np.column_stack([by_row, place[parent[by_row]]]))
        order = by_row[np.lexsort((random.random(count), parent[by_row]))]
        sibs = (np.diff(parent[order]) == 0) & (parent[order[1:]] >= 0)
        kinds.append(np.column_stack([order[:-1], order[1:]])[sibs])
    kinds = [pairs[(pairs[:, 1] >= 0) & (pairs[:, 0] != pairs[:, 1])] for pairs in kinds]
    chosen = np.vstack([random.permutation(pairs)[:_PAIRS_OF_A_KIND] for pairs in kinds])
    return np.asarray(np.unique(np.sort(chosen, axis=1), axis=0))


def pedigree_relationships(pedigree: Pedigree, pairs: np.ndarray) -> np.ndarray:
    """Twice the inbreeding that a progeny of each pair of rows would have."""
    chosen = np.zeros(len(pedigree), bool)
    chosen[pairs] = True
    kept = np.flatnonzero(with_ancestors(pedigree.sire, pedigree.dam, chosen))
    parents = np.vstack([np.column_stack([pedigree.sire[kept], pedigree.dam[kept]]), pairs])
    parents = np.where(parents < 0, -1, np.searchsorted(kept, parents)).astype(np.int32)
    return 2 * inbreeding_coefficients(parents)[len(kept) :]


def pair_products(slab: np.ndarray, pairs: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """z′z of each pair of samples, over a slab's markers."""
    products, centre = np.zeros(len(pairs)), (2 * frequency).astype(np.float32)
    for start in range(0, len(pairs), 256):
        part = pairs[start : start + 256]
        first, second = (unpack(slab[:, samples])[:, : len(centre)] for samples in part.T)
        called = (first != MISSING) & (second != MISSING)
        products[start : start + 256] = ((first - centre) * (second - centre) * called).sum(axis=1)
    return products


def hardly_correlated(pedigree: np.ndarray, genomic: np.ndarray, animals: int) -> bool:
    """Whether the regression of genomic on pedigree relationships, which should be 1, is clearly under a half.

    The correlation itself is also low with few markers or few relatives, when nothing is wrong.
    """
    if animals < _LEAST_ANIMALS or np.ptp(pedigree) < 0.1:
        return False
    x, y = pedigree - pedigree.mean(), genomic - genomic.mean()
    slope = x @ y / (x @ x)
    return bool(slope + 3 * np.std(y - slope * x) / np.sqrt(x @ x) < 0.5)
