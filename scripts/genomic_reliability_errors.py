"""Compare the adjusted reliabilities of genomic models with `exact`, and beyond its reach with `sampling`.

python scripts/genomic_reliability_errors.py [FILE]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from benchmarking import genotyped

from rrtdm_cli import Evaluation
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.animals import load_pedigree
from rrtdm_cli.results.genotypes import load_genotypes
from rrtdm_cli.results.job import Job

SAMPLES = 100


def compare(file: Path, method: str) -> None:
    """Over all published values. The sampling's own variance is taken out of the root mean square."""
    config, found = load_config(file), {}
    with tempfile.TemporaryDirectory() as output:
        for one in (method, "adjusted"):
            evaluation = Evaluation(file, output, {"reliability": {"method": one, "samples": SAMPLES}})
            evaluation.run("datum")
            evaluation.run_stage("reliability")
            found[one] = evaluation.table(f"reliability/{next(iter(config.models))}/animals")
        job = Job(config, Path(output))
        chosen, sires = np.zeros((2, len(found[method]) + 1), bool)
        chosen[load_genotypes(job).animal] = sires[load_pedigree(job).sire] = True

    def columns(one: str, end: str) -> np.ndarray:
        return np.column_stack([found[one][name] for name in found[one].column_names if name.endswith(end)])

    errors, groups = columns("adjusted", "_rel") - columns(method, "_rel"), {"all": np.ones(len(chosen), bool)}
    groups |= {"genotyped": chosen, "genotyped sires": chosen & sires, "other sires": sires & ~chosen}
    print(f"{file.parent.name}, against `{method}`")
    for name, members in groups.items():
        if len(own := errors[members[:-1]]):
            figures = f"mean {np.abs(own).mean():.3f}, worst {np.abs(own).max():.3f}"
            if method == "sampling":
                noise = np.square(columns(method, "_rel_se")[members[:-1]]).mean()
                figures = f"root mean square {max(np.mean(own**2) - noise, 0) ** 0.5:.3f}, noise {noise**0.5:.3f}"
            print(f"  {name}: {len(own):,} animals, bias {own.mean():+.3f}, {figures}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        compare(Path(sys.argv[1]), "exact")
    else:
        for sizes in ((400, 250, 900), (3000, 900, 5000)):
            compare(genotyped(*sizes), "exact")
        compare(genotyped(40_000, 20_000, 15_000), "sampling")
