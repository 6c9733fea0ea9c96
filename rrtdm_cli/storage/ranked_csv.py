"""A CSV file whose rows are sorted by a number. Only their text is held, in sorted runs that are merged on writing."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rrtdm_cli.kernels import threads
from rrtdm_cli.storage.results import csv_header, joined_lines, spelled_rows

_SAMPLED = 64  # one key in so many
_SAMPLES_A_STRETCH = 1024


class Run(NamedTuple):
    keys: np.ndarray  # ascending
    lines: pa.Array


def sorted_run(table: pa.Table, keys: np.ndarray) -> Run:
    order = np.argsort(keys, kind="stable")
    lines = pa.chunked_array(spelled_rows(table), pa.large_string()).combine_chunks()
    return Run(keys[order], lines.take(order))


def write_ranked(path: Path, columns: list[str], runs: Sequence[Run]) -> None:
    """The least key first. Equal keys keep the order of the runs."""
    limits = np.unique(np.sort(np.concatenate([run.keys[::_SAMPLED] for run in runs]))[::_SAMPLES_A_STRETCH])
    cuts = np.array([[0, *np.searchsorted(run.keys, limits), len(run.keys)] for run in runs]).T

    def merged(bounds: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        stretches = list(zip(runs, map(slice, *bounds), strict=True))
        order = np.argsort(np.concatenate([run.keys[own] for run, own in stretches]), kind="stable")
        return joined_lines(pa.concat_arrays([run.lines[own] for run, own in stretches]).take(order))

    with path.open("wb") as file:
        file.write(csv_header(columns).data)
        for text in threads.stream(merged, pairwise(cuts)):
            file.write(text.data)
