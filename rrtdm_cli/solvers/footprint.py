"""The memory that solving takes, known before any of it is taken."""

import numpy as np

from rrtdm_cli.equations.absorption import absorption_entries
from rrtdm_cli.equations.design import Design
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.genomics.marker_spectra import block_spans
from rrtdm_cli.model.schema.solver import Solver
from rrtdm_cli.solvers.preconditioner.level_sums import most_sums
from rrtdm_cli.solvers.stationary.relaxation import REMEMBERED

_VECTORS = 4  # the solution, the residual, the direction and one to work in
_COMPILER = 150_000_000


def starts_in_single(datum: Datum, solver: Solver) -> bool:
    """Small data have nothing to gain, and a `tolerance` may be finer than single precision."""
    return datum.large and solver.method == "pcg" and solver.tolerance is None


def solver_bytes(equations: Equations, single: bool = False) -> int:
    genomic = genomic_bytes(equations.genomic, equations.design.genetic.size) if equations.genomic else 0
    return pedigree_model_bytes(equations.design, equations.datum, single) + genomic


def widening_bytes(design: Design, datum: Datum) -> int:
    """What the vectors and the absorption take in single precision, and so take once more in double."""
    return 4 * (_VECTORS * design.length + absorption_entries(datum.records, design.sizes))


def pedigree_model_bytes(design: Design, datum: Datum, single: bool = False) -> int:
    sizes, families, records = design.sizes, datum.families, datum.records
    # The batches take about what the arrays do that they are made of, and two parts' values are read at a time.
    arrays = [*records.walk, *(array for array in vars(families).values() if isinstance(array, np.ndarray))]
    mapped = sum(array.nbytes for array in arrays) + 2 * records.values.nbytes // len(records.parts)
    doubles = widening_bytes(design, datum) // (8 if single else 4)
    doubles += sum(3 * len(copies) * sizes.traits * sizes.terms for copies in datum.run_effects.values())
    doubles += sum(3 * len(copies) * sizes.traits for copies in datum.record_effects.values())
    doubles += sum(block.levels * (block.size**2 + 3) for block in design.blocks)
    doubles += 2 * len(families) + len(families.copies) * sizes.genetic
    doubles += (
        2
        * sum(min(block.levels, most_sums(block.size)) * block.size for block in (design.genetic, *design.blocks)) ** 2
    )
    sweep = (1 if single else 4) * len(families) * sizes.genetic * (sizes.genetic + 1) // 2
    return int(mapped + 8 * doubles + sweep + _COMPILER)


def genomic_bytes(prior: GenomicPrior, size: int) -> int:
    """The calls, the marker blocks, the ancestry's matrices, and the vectors of a round that cover it."""
    blocks = sum(4 * (span.stop - span.start) ** 2 for span in block_spans(prior.genotypes.chromosome))
    ancestry = len(prior.ancestry) * (250 + 4 * size * (2 * size + 1) + 48 * size) + 8 * prior.ancestry.plan.entries
    return prior.markers.calls.own_bytes + blocks + ancestry + 8 * len(prior.pedigree.families)


def relaxation_bytes(design: Design, datum: Datum, accelerate: bool) -> int:
    """What Gauss-Seidel or the two steps take beyond that."""
    sizes, nodes = design.sizes, len(datum.families)
    own = len(datum.records.cow_node) * (3 * sizes.absorbed + sizes.own_parities * sizes.traits * sizes.own_terms)
    doubles = _VECTORS * design.length + own + max(datum.records.values.size, absorption_entries(datum.records, sizes))
    doubles += 4 * REMEMBERED * design.length * accelerate
    return 8 * doubles + nodes * (2 * sizes.genetic * (sizes.genetic + 1) + 100)
