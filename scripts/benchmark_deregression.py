"""Time the deregression of a national list of bulls."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from benchmarking import FOLDER, manifest, rrtdm


def deregression(bulls: int = 200_000) -> None:
    """Twenty yearly cohorts of bulls, each with a dam of his own, by 50 sires of sons a year."""
    generator, folder, cohort = np.random.default_rng(1), FOLDER / "bulls", bulls // 20
    year = np.arange(2 * bulls) % bulls // cohort
    sire = np.where(
        year >= 3, (year - generator.integers(2, 4, 2 * bulls)) * cohort + generator.integers(50, size=2 * bulls), -1
    )
    dam = np.append(np.where(year[:bulls] >= 1, np.arange(bulls) - cohort + bulls, -1), np.full(bulls, -1))
    folder.mkdir(parents=True, exist_ok=True)
    pedigree = {"animal": np.arange(2 * bulls) + 1, "sire": sire + 1, "dam": dam + 1, "birth_year": 2000 + year}
    pq.write_table(pa.table(pedigree), folder / "pedigree.parquet")
    genetic = 0.2 * np.eye(3) + 0.8
    values, proofs = generator.multivariate_normal(np.zeros(3), genetic, bulls) + 0.1 * year[:bulls, None], {}
    for place, trait in enumerate("abc"):
        absent = generator.random(bulls) < 0.15 * place
        proofs |= {
            trait: pa.array(values[:, place], mask=absent),
            f"{trait}_edc": pa.array(generator.gamma(2, 40, bulls), mask=absent),
        }
    pq.write_table(pa.table({"animal": np.arange(bulls) + 1} | proofs), folder / "proofs.parquet")
    entry = {"proofs": "proofs.parquet", "traits": [*"abc"], "genetic": genetic.tolist(), "heritabilities": [0.3] * 3}
    keys = {
        "pedigree": {"file": "pedigree.parquet", "groups": {"years": [2000, 2005, 2010, 2015]}},
        "deregress": {"bulls": entry},
    }
    (file := folder / "evaluation.yaml").write_text(json.dumps(keys))
    rrtdm("run", file)  # compiles
    for method in ("direct", "broyden"):
        seconds, found = (
            rrtdm("run", file, "--force", "--set", f"deregress.bulls.method={method}"),
            manifest(file, "deregress/bulls"),
        )
        print(
            f"{bulls:,} bulls, 3 traits, {method}: {seconds:.1f} s from the files, "
            f"{found['solver_calls']} calls, {found['rounds']} rounds"
        )


if __name__ == "__main__":
    deregression()
