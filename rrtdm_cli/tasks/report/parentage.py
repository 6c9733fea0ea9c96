"""The section on recorded animals without parents, and on the groups that stand in for unknown ones."""

import numpy as np

from rrtdm_cli.exchange.report.page import Chapter, Table, number_format
from rrtdm_cli.results.animals import load_pedigree
from rrtdm_cli.results.publication import leading_values, value_weights
from rrtdm_cli.results.solutions import coefficient_batches
from rrtdm_cli.tasks.report.best_animals import Exported


def add_parentage(chapter: Chapter, exported: Exported, group_sizes: dict[str, int]) -> None:
    """`group_sizes` are the unknown parents of each group, in the order of the solutions."""
    job, recorded = exported.job, exported.recorded
    pedigree = load_pedigree(job)
    sire, dam = pedigree.sire[recorded] >= 0, pedigree.dam[recorded] >= 0
    kinds = {"both": sire & dam, "only the sire": sire & ~dam, "only the dam": dam & ~sire, "neither": ~sire & ~dam}
    rows = [(kind, int(mask.sum()), mask.mean()) for kind, mask in kinds.items()]
    blocks = [Table("Recorded animals", {"parents known": "", "animals": ",d", "share": ".1%"}, rows)]
    if group_sizes:
        names, effects = leading_values(job), job.structure.genetic
        solved = np.hstack(list(coefficient_batches(job, effects, job.folder("solve") / "groups")))
        values = value_weights(job, names) @ (solved - exported.base.common[:, None])
        # The blank keeps a trait named `group` apart from that heading.
        columns = {"group ": "", "unknown parents": ",d"} | {name: number_format(exported.sd(name)) for name in names}
        groups = list(zip(group_sizes, group_sizes.values(), *values, strict=True))
        base = "the base of all classes together" if exported.base.classes else "the published base"
        blocks.append(Table(f"Groups, on {base}", columns, groups))
    chapter.add("Unknown parents", *blocks)
