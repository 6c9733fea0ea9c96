"""Compare the adjusted reliabilities of genomic models with `exact`, and beyond its reach with `sampling`.

python scripts/genomic_reliability_errors.py [FILE]
"""

import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from benchmarking import genotyped

from rrtdm_cli import Evaluation
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.proofs.reliability.genomic import genomic_gain
from rrtdm_cli.results.animals import load_pedigree
from rrtdm_cli.results.genotypes import load_genotypes
from rrtdm_cli.results.job import Job

SAMPLES = 100
UNCLIPPED = 0.3  # a sampled reliability cannot be below 0, which would bias the comparison of lower ones
NATIONAL_JOINT = 64  # columns whose errors are found jointly for 300,000 genotyped animals


def compare(file: Path, method: str) -> None:
    """Over all published values. The sampling's own variance is taken out of the root mean square."""
    config, found = load_config(file), {}
    with tempfile.TemporaryDirectory() as output:
        for one in (method, "adjusted"):
            evaluation = Evaluation(file, output, {"reliability": {"method": one, "samples": SAMPLES}})
            evaluation.run("datum")
            evaluation.run_stage("reliability")
            found[one] = evaluation.table(f"reliability/{next(iter(config.models))}/animals")
        if method == "sampling":
            with mock.patch.object(genomic_gain, "_JOINT", (NATIONAL_JOINT, NATIONAL_JOINT)):
                evaluation.run_stage("reliability", force=True)
            found["as nationally"] = evaluation.table(f"reliability/{next(iter(config.models))}/animals")
        job = Job(config, Path(output))
        chosen, sires = np.zeros((2, len(found[method]) + 1), bool)
        chosen[load_genotypes(job).animal] = sires[load_pedigree(job).sire] = True

    def columns(one: str, end: str) -> np.ndarray:
        return np.column_stack([found[one][name] for name in found[one].column_names if name.endswith(end)])

    groups = {"all": np.ones(len(chosen), bool), "genotyped": chosen}
    groups |= {"genotyped sires": chosen & sires, "other sires": sires & ~chosen}
    for one in list(found)[1:]:
        print(f"{file.parent.name}, {one} against `{method}`")
        approximate = columns(one, "_rel")
        for name, members in groups.items():
            kept = members[:-1, None] & (approximate >= UNCLIPPED * (method == "sampling"))
            if len(own := (approximate - columns(method, "_rel"))[kept]):
                figures = f"mean {np.abs(own).mean():.3f}, worst {np.abs(own).max():.3f}"
                if method == "sampling":
                    noise = np.square(columns(method, "_rel_se")[kept]).mean()
                    figures = f"root mean square {max(np.mean(own**2) - noise, 0) ** 0.5:.3f}, noise {noise**0.5:.3f}"
                print(f"  {name}: {len(own):,} values, bias {own.mean():+.3f}, {figures}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        compare(Path(sys.argv[1]), "exact")
    else:
        for sizes in ((400, 250, 900), (3000, 900, 5000)):
            compare(genotyped(*sizes), "exact")
        compare(genotyped(40_000, 20_000, 15_000), "sampling")
