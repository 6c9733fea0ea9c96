"""Compare the approximate reliabilities with the exact ones, as rows of the manual's table.

python scripts/reliability_errors.py            bred designs and simulated populations
python scripts/reliability_errors.py FILE       the first model of a parameter file
python scripts/reliability_errors.py --random 120       a summary over so many random breeding schemes
"""

import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pyarrow.parquet as pq
from click.testing import CliRunner

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from rrtdm_cli.cli.main import rrtdm as commands
from rrtdm_cli.model.parameter_file.loading import load_config
from tests.reference.breeding_designs import BEYOND_ADJUSTED, DESIGNS, Scheme, bred_case

SIMULATED = [
    ("german", 400),
    ("german", 3000),
    ("survival", 2000),
    ("canadian", 300),
    ("growth", 1000),
    ("growth", 6000),
]


def rrtdm(*arguments) -> str:
    result = CliRunner().invoke(commands, [*map(str, arguments), "--quiet"], catch_exceptions=False)
    if result.exit_code:
        sys.exit(result.output)
    return result.stderr


def errors(file: Path) -> tuple[int, list[float], bool]:
    """The animals; the mean and worst error of `mtedc` and of `adjusted`; and whether the latter warns.

    Each is that of the published value which is furthest off, among those that combine the parities.
    """
    model, found = next(iter(load_config(file).models)), []
    with tempfile.TemporaryDirectory() as output:
        options = (file, "--output", output, "--model", model)
        rrtdm("run", *options, "--until", "datum")
        for method in ("exact", "mtedc", "adjusted"):
            warning = rrtdm("reliability", *options, "--set", f"reliability={{method: {method}}}")
            table = pq.read_table(Path(output) / "reliability" / model / "animals.parquet").drop_columns("animal")
            found.append(np.array([table[name] for name in table.column_names if not re.search(r"_p\d+_rel$", name)]))
    sizes = [size(np.abs(one - found[0]), axis=1).max() for one in found[1:] for size in (np.mean, np.max)]
    return len(table), sizes, bool(warning)


def populations(folder: Path) -> Iterator[tuple[str, Path]]:
    for name, scheme in (DESIGNS | BEYOND_ADJUSTED).items():
        yield name.replace("_", " "), bred_case(scheme).write(folder / name)
    for kind, cows in SIMULATED:
        rrtdm("simulate", "--kind", kind, "--cows", cows, folder / f"{kind}{cows}")
        yield f"`{kind}`, {cows:,}", folder / f"{kind}{cows}" / "evaluation.yaml"


def random_scheme(seed: int) -> Scheme:
    rng = np.random.default_rng(seed)

    def choose(*choices):
        return choices[rng.integers(len(choices))]

    dams, years, litter, own = choose(2, 5, 12, 40), choose(2, 5, 10), choose(1, 1, 1, 2, 8), choose(False, True)
    return Scheme(
        herds=max(1, choose(1500, 5000) // (dams * years * litter)),
        dams=dams,
        years=years,
        litter=litter,
        replaced=choose(0, 0.3, 1),
        sires=choose(1, 2, 4) if own else choose(4, 15, 60),
        service=choose(1, 3),
        own_sires=own,
        bred_sires=choose(0, 0, 0.5),
        bought_sires=choose(0, 0.5),
        records=choose(1, 1, 3),
        litters_a_group=choose(None, None, None, 1, 3),
        effects=choose((), (), (), ("maternal",), ("litter",)),
        heritability=choose(0.1, 0.3, 0.5),
    )


def summarise(count: int, folder: Path) -> None:
    rows = [errors(bred_case(random_scheme(seed), seed).write(folder / str(seed))) for seed in range(count)]
    (mean, worst), warned = np.array([row[1][2:] for row in rows]).T, np.array([row[2] for row in rows])
    within = (mean <= 0.03) & (worst <= 0.15)
    for name, chosen in (
        ("within 0.03 and 0.15", within),
        ("beyond", ~within),
        ("beyond, unwarned", ~within & ~warned),
    ):
        largest = f"errors up to {mean[chosen].max(initial=0):.3f} and {worst[chosen].max(initial=0):.3f}"
        print(f"{name}: {chosen.sum()}, of which {warned[chosen].sum()} warn; {largest}")


@click.command(help=__doc__)
@click.argument("file", required=False, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--random", "count", type=click.IntRange(1))
def main(file: Path | None, count: int | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if count:
            return summarise(count, Path(folder))
        for name, one in [(file.parent.name, file)] if file else populations(Path(folder)):
            animals, sizes, warns = errors(one)
            print(f"| {name}{' (warns)' * warns} | {animals:,} |", *(f"{size:.3f} |" for size in sizes), flush=True)


if __name__ == "__main__":
    main()
