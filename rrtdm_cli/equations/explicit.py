"""The operator's equations written out as sparse matrices, with nothing absorbed.

The unknowns are those of the design's vector, in its whitened scale, followed by the absorbed effects' cow by cow.
An observation is one trait of one record, ordered record → trait; a missing one has a row in W, and no weight in R⁻¹.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.design import Block, Design
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.model.structure import Structure


@dataclass(frozen=True)
class Explicit:
    blocks: tuple[Block, ...]  # the genetic one first, the absorbed one last; they fill the vector
    design: sparse.csr_array  # W: (observations, unknowns)
    precision: sparse.csr_array  # R⁻¹
    prior: sparse.csr_array
    incidence: sparse.csr_array  # Z of one effect after another, in the user's scale
    relationship: sparse.csr_array  # the prior's K⁻¹, by node
    group_shares: np.ndarray  # (nodes, fixed groups): each node's genes from each; no columns unless groups are fixed
    links: sparse.csr_array  # (levels, levels): true for two levels that share a record or an entry of K⁻¹

    def __len__(self) -> int:
        return self.blocks[-1].stop

    @property
    def level_sizes(self) -> np.ndarray:
        """The unknowns of each level, block after block."""
        return np.repeat([block.size for block in self.blocks], [block.levels for block in self.blocks])

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """C = W′R⁻¹W + prior, both triangles."""
        return self.design.T.tocsr() @ (self.precision @ self.design) + self.prior

    def with_design(self, design: Design, datum: Datum) -> "Explicit":
        """The same model and records with other covariances of the same ranks; only W and R⁻¹ depend on them."""
        precision = record_blocks(design.precision[datum.records.cell[:, 1]])
        return replace(self, design=self.incidence @ _loadings(design, self.blocks), precision=precision)

    def right_hand_side(self, values: np.ndarray) -> np.ndarray:
        """W′R⁻¹y, for the `values` (records, traits)."""
        return self.design.T @ (self.precision @ values.ravel())

    def fixed_design(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """X for the fixed groups and effects, with zeros where a trait is missing; its unknowns; its levels' sizes."""
        genetic, groups = self.blocks[0], self.group_shares.shape[1]
        fixed = [block for block in self.blocks if block.type == "fixed"]
        unknowns = np.concatenate([np.arange(groups * genetic.size), *(np.arange(b.start, b.stop) for b in fixed)])
        sizes = np.repeat([genetic.size, *(b.size for b in fixed)], [groups, *(b.levels for b in fixed)])
        columns = self.design[:, unknowns[groups * genetic.size :]]
        if groups:
            shares = sparse.kron(sparse.csr_array(self.group_shares), sparse.eye_array(genetic.size), "csr")
            columns = sparse.hstack([self.design[:, : genetic.stop] @ shares, columns], "csr")
        return sparse.diags_array((self.precision.diagonal() > 0).astype(float)) @ columns, unknowns, sizes


def write_out(equations: Equations) -> Explicit:
    equations = equations.with_dense_prior()
    design = equations.design
    blocks = all_blocks(equations)
    levels = []
    for block in blocks:
        touched = sparse.csr_array((len(equations.datum.records.values), block.levels), dtype=bool)
        for effect in block.effects:
            level = record_levels(equations.structure, equations.datum, effect)[0]
            touched += _rows(level[:, None], np.ones((len(level), 1), bool), level >= 0, block.levels)
        levels.append(touched)
    stacked = sparse.hstack([incidence(equations, effect) for block in blocks for effect in block.effects], "csr")

    touched, related, relationship = sparse.hstack(levels, "csr"), equations.prior.pattern(), equations.prior.matrix()
    related.resize(touched.shape[1], touched.shape[1])
    prior = [sparse.kron(relationship, sparse.eye_array(design.genetic.size), "coo")]
    if equations.foreign:  # but for its `base_terms`, which would fill the matrix
        bulls, own = equations.foreign.own_blocks()
        starts = np.searchsorted(bulls[order := np.argsort(bulls)], np.arange(design.genetic.levels + 1))
        prior[0] = prior[0] + sparse.bsr_array((own[order], bulls[order], starts), prior[0].shape)
    prior += [sparse.eye_array(block.stop - block.start) * (block.type == "random") for block in blocks[1:]]
    return Explicit(
        blocks,
        stacked @ _loadings(design, blocks),
        record_blocks(design.precision[equations.datum.records.cell[:, 1]]),
        sparse.block_diag(prior, "csr"),
        stacked,
        relationship,
        equations.prior.group_shares(),
        sparse.csr_array(touched.T @ touched + related),
    )


def explicit_bytes(equations: Equations) -> int:
    """About the most that `write_out` and `Explicit.matrix` take."""
    records, blocks = equations.datum.records, all_blocks(equations)
    width = sum(block.size * len(block.effects) for block in blocks)
    own = equations.design.sizes.genetic + equations.design.sizes.absorbed
    by_record = sum(equations.design.block_of(effect).size for effect in equations.datum.record_effects)
    entries = len(records.cow_node) * own**2 + 2 * len(records.run_parity) * (width - own - by_record) * width
    entries += 2 * len(records.values) * by_record * width + 7 * blocks[0].stop
    pairs = len(equations.genomic.genotypes.animal) ** 2 if equations.genomic else 0
    return 48 * records.values.size * width + 32 * entries + pairs * (100 + 60 * blocks[0].size)


def dense_operations(equations: Equations) -> float:
    """Of a factor, for the genotyped animals alone, who are all linked."""
    return (
        (len(equations.genomic.genotypes.animal) * equations.design.genetic.size) ** 3 / 3 if equations.genomic else 0
    )


def all_blocks(equations: Equations) -> tuple[Block, ...]:
    design, absorbed = equations.design, equations.structure.absorbed
    cows = Block("random", absorbed, design.length, len(equations.datum.records.cow_node), design.sizes.absorbed)
    return (design.genetic, *design.blocks, *([cows] if absorbed else []))


def record_levels(structure: Structure, datum: Datum, effect: str) -> tuple[np.ndarray, np.ndarray]:
    """Each record's level of an effect, or -1, and the parity of its coefficients. An absorbed one's is the cow."""
    records = datum.records
    run_lengths = np.diff(records.run_record)
    if effect in datum.record_effects or effect in datum.run_effects:
        if effect in datum.record_effects:
            copy = records.record_copy[:, datum.column(effect)]
        else:
            copy = np.repeat(records.run_copy[:, datum.column(effect)], run_lengths)
        copies, copy = datum.copies(effect), copy - datum.rows(effect).start
        return copies.level[copy], copies.parity[copy]
    of_cow = np.arange(len(records.cow_node), dtype=np.int32) if effect in structure.absorbed else records.cow_node
    parity = np.minimum(records.run_parity, structure.parities_of(effect) - 1)
    return np.repeat(of_cow, np.diff(records.run_record[records.cow_run])), np.repeat(parity, run_lengths)


def incidence(equations: Equations, effect: str) -> sparse.csr_array:
    """Z in the user's scale: (observations, levels × the effect's coefficients)."""
    design, records = equations.design, equations.datum.records
    traits, parities, terms, _ = design.loadings[effect].shape
    level, parity = record_levels(equations.structure, equations.datum, effect)
    if effect in equations.datum.record_effects:
        values = np.ones((len(level), 1))
    else:
        values = design.basis[:, design.terms[effect]][records.cell[:, 0]]
    curve = (level[:, None].astype(np.int64) * traits + np.arange(traits)) * parities + parity[:, None]
    columns = curve.reshape(-1, 1) * terms + np.arange(terms)
    levels = next(block.levels for block in all_blocks(equations) if effect in block.effects)
    width = levels * traits * parities * terms
    return _rows(columns, np.repeat(values, traits, axis=0), np.repeat(level >= 0, traits), width)


def record_blocks(blocks: np.ndarray) -> sparse.csr_array:
    """The block diagonal matrix of `blocks` (records, traits, traits)."""
    places = np.arange(len(blocks) + 1, dtype=np.int32)
    return sparse.bsr_array((blocks, places[:-1], places), (len(blocks) * blocks.shape[1],) * 2).tocsr()


def _loadings(design: Design, blocks: tuple[Block, ...]) -> sparse.csr_array:
    """Every effect's coefficients, level after level, from the unknowns."""
    values, columns, lengths = [], [], []
    for block in blocks:
        for loading in map(design.loading, block.effects):
            row, column = np.nonzero(loading)
            values.append(np.tile(loading[row, column], block.levels))
            columns.append((block.start + block.size * np.arange(block.levels)[:, None] + column).ravel())
            lengths.append(np.tile(np.count_nonzero(loading, axis=1), block.levels))
    starts = np.append(0, np.cumsum(np.concatenate(lengths)))
    index = np.int32 if max(starts[-1], blocks[-1].stop) < 2**31 else np.int64
    arrays = (np.concatenate(values), np.concatenate(columns).astype(index), starts.astype(index))
    return sparse.csr_array(arrays, (len(starts) - 1, blocks[-1].stop))


def _rows(columns: np.ndarray, values: np.ndarray, used: np.ndarray, width: int) -> sparse.csr_array:
    index = np.int32 if max(width, columns.size) < 2**31 else np.int64
    starts = np.append(0, np.cumsum(used) * columns.shape[1]).astype(index)
    return sparse.csr_array((values[used].ravel(), columns[used].ravel().astype(index), starts), (len(used), width))
