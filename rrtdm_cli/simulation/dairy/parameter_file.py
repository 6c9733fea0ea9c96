"""The parameter file whose model the simulated data follow."""

import numpy as np

from rrtdm_cli.simulation.dairy import design

HEADING = "# Written by `rrtdm simulate`"


def heading(count: int, seed: int, unit: str) -> str:
    return f"{HEADING} for {count:,} {unit}, with seed {seed}. The true breeding values are in truth.parquet."


def parameter_file(cows: int, seed: int, chips: str | None = None) -> str:
    genotypes = f"\ngenotypes: {{file: {chips}}}\n" if chips else ""
    blocks = variance_blocks()
    weights = ", ".join(f"{scheme}: {weight}" for scheme, weight in design.SCHEME_WEIGHTS.items())
    days = [design.FIRST_DIM, design.LAST_DIM]
    return f"""\
{heading(cows, seed, "cows")}
version: 1
output: results

records:
  file: records.parquet
  derive:
    season: {{classes: calving_month, breaks: {design.SEASON_MONTHS}}}
    period: {{classes: calving_year, breaks: {design.PERIOD_YEARS}}}
    interval_class: {{classes: calving_interval, breaks: [{design.LONG_INTERVAL}]}}
    milk_weight: {{lookup: scheme, values: {{{weights}}}}}

pedigree:
  file: pedigree.parquet
  groups: {{years: {design.GROUP_YEARS}, variance: 1}}
{genotypes}
time: {{column: dim, range: {days}}}
parities: {design.PARITIES}

models:
  milk:
    traits: [milk]
    effects:
      herd_test_day: {{type: fixed, by: [herd, test_date, parity]}}
      curve:
        type: fixed
        by: [{", ".join(design.curve_columns(cows))}]
        basis: &quadratic {{type: legendre, terms: {design.TERMS}}}
      permanent: {{type: random, by: animal, per_parity: true, basis: *quadratic}}
      genetic: {{type: genetic, per_parity: true, basis: *quadratic}}
    covariances:
      permanent:
{blocks["permanent"]}
      genetic:
{blocks["genetic"]}
    residual:
      breaks: {design.RESIDUAL_BREAKS}
      variances:
{blocks["residual"]}
    weights: {{milk: milk_weight}}
    expressions:
      lactation: {{sum: {days}}}
      persistency: {{difference: [280, 60]}}
"""


def variance_blocks() -> dict[str, str]:
    """As lines of YAML, indented for their keys."""
    residual = "\n".join(f"        {k + 1}: {row.tolist()}" for k, row in enumerate(design.RESIDUAL_VARIANCES))
    return {"permanent": _rows(design.PERMANENT), "genetic": _rows(design.GENETIC), "residual": residual}


def _rows(matrix: np.ndarray) -> str:
    return "\n".join(f"        - [{', '.join(f'{value:7.4f}' for value in row)}]" for row in matrix)
