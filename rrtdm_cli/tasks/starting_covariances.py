"""`rrtdm covfun start`: starting covariances for a model that has none yet."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rrtdm_cli.equations.operator import make_equations
from rrtdm_cli.errors import InputError
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.model.parameter_file.document import Document
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior
from rrtdm_cli.progress import log
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.runner import pipeline
from rrtdm_cli.stages.on_request.estimate_tables import covariances_text
from rrtdm_cli.variance import subsets
from rrtdm_cli.variance.phenotypes import LEAST_COWS, stage_covariances, starting_covariances

_MOST_RECORDS = 1_000_000


def placeholders(document: Document) -> list[str]:
    """Overrides that give every model the keys of its matrices, so that it is valid without their numbers."""
    models, overrides = document.tree.get("models"), []
    for name, model in models.items() if isinstance(models, dict) else ():
        if isinstance(model, dict) and isinstance(model.get("effects"), dict):
            overrides += [f"models.{name}.{key}={json.dumps(value)}" for key, value in _layout(model).items()]
    return overrides


def _layout(model: dict[str, Any]) -> dict[str, Any]:
    """What the model says of correlated effects, independent parities and residual stages is kept."""
    effects = {name: keys for name, keys in model["effects"].items() if isinstance(keys, dict)}
    given = model["covariances"] if isinstance(model.get("covariances"), dict) else {}
    named = {name.strip() for key in given for name in key.split("+")}
    covariances = {key: {"1": 1} if isinstance(source, dict) else 1 for key, source in given.items()}
    covariances |= {name: 1 for name, keys in effects.items() if keys.get("type") != "fixed" and name not in named}

    residual = model.get("residual")
    spelled_out = isinstance(residual, dict) and not all(key.isdigit() for key in residual)
    keys = residual if isinstance(residual, dict) and spelled_out else {"variances": residual}
    per_parity = any(str(effect.get("per_parity")).lower() in ("true", "yes") for effect in effects.values())
    by_parity = per_parity if keys.get("variances") is None else isinstance(keys["variances"], dict)
    return {"covariances": covariances, "residual": keys | {"variances": {"1": 1} if by_parity else 1}}


def starting_text(
    config: Config, output: Path, names: Sequence[str], stages: int, heritability: float, repeatability: float
) -> str:
    pipeline.check_names(config, names)
    chosen = [name for name in config.models if not names or name in names]
    if len(chosen) != 1:
        raise InputError(f"{config.file}: starting values are for one model, not {len(chosen)}; name it with --model")
    name = chosen[0]
    if repeatability <= heritability and config.models[name].effects_of("random"):
        raise InputError("--repeatability leaves the permanent effects no variance; put it above --heritability")
    for stage in ("prep", "peddys", "datum"):
        pipeline.run_stage(config, output, stage, [name])
    structure, what = config.structure(name), f"{config.file}: models.{name}"
    with pipeline.fresh_job(config, output, name, ["datum"]) as job:
        datum = load_datum(job)
        herds = len(subsets.herds_of(datum))
        if 0 < (enough := -(-herds * _MOST_RECORDS // len(datum.records.values))) < herds:
            log.info("covfun start: a sample of %d of the %d herds is enough", enough, herds)
            datum = subsets.restrict(
                structure, datum, subsets.cows_of_sampled_herds(datum, enough, config.estimate.seed)
            )
        datum = replace(datum, large=False)
        factors = {key: np.eye(structure.own_size(*names)) for key, names in structure.model.correlated.items()}
        residual = np.tile(np.eye(structure.traits), (1, datum.records.class_stage.max() + 1, 1, 1))
        equations = make_equations(structure, Covariances(factors, residual), datum, PedigreePrior(datum.families))
        found = stage_covariances(equations, stages, what)
        covariances = starting_covariances(equations, found, heritability, repeatability, what)
    if found.sparse_pairs:
        log.info(
            "covfun start: %d pairs of stages share fewer than %d animals, and count as uncorrelated",
            found.sparse_pairs,
            LEAST_COWS,
        )
    if found.bent:
        log.info("covfun start: the covariances between the stages were not positive definite, and are bent")
    return covariances_text(structure, covariances, [f"Starting values for the model {name}; they are no estimates."])
