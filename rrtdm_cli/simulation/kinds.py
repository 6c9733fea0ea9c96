"""Simulate a model from its own parameter file, so that the two cannot disagree."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from rrtdm_cli.model.covariances import covariance_files, read_covariances
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.progress import log
from rrtdm_cli.simulation.canadian import canadian
from rrtdm_cli.simulation.crossbred import crossbred
from rrtdm_cli.simulation.dairy.parameter_file import heading
from rrtdm_cli.simulation.draws import Draws
from rrtdm_cli.simulation.files import PARAMETERS, PEDIGREE, RECORDS, TRUTH, drafting
from rrtdm_cli.simulation.growth import growth
from rrtdm_cli.simulation.survival import survival

_MODELS = Path(__file__).with_name("models")
# Each kind's simulator, and the model of its file that the data follow.
_KINDS = {
    "canadian": (canadian, "production"),
    "crossbred": (crossbred, "milk"),
    "growth": (growth, "growth"),
    "survival": (survival, "survival"),
}


def simulate_kind(folder: Path, kind: str, animals: int, seed: int) -> None:
    config, (simulator, model) = load_config(_MODELS / f"{kind}.yaml"), _KINDS[kind]
    matrices = {name for one in config.models.values() for name in covariance_files(one)}
    texts = {name: config.path(name).read_text(encoding="utf-8") for name in sorted(matrices)}
    structure = config.structure(model)
    draws = Draws(structure, read_covariances(structure, model, texts.__getitem__), np.random.default_rng([seed, 3]))
    texts[PARAMETERS] = f"{heading(animals, seed, 'animals')}\n#\n{config.file.read_text(encoding='utf-8')}"
    with drafting(folder, [*texts, RECORDS, PEDIGREE, TRUTH]) as drafts:
        tables = simulator(draws, animals, seed)
        for name, text in texts.items():
            drafts[name].write_text(text, encoding="utf-8")
        for name, table in ((RECORDS, tables.records), (PEDIGREE, tables.pedigree), (TRUTH, tables.truth)):
            pq.write_table(table, drafts[name])
    counts = f"{len(tables.records):,} records and {len(tables.pedigree):,} animals"
    log.info("simulate: %s; next, rrtdm run %s", counts, folder / PARAMETERS)
