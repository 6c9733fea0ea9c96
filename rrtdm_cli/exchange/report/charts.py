"""The report's charts, as images, so that no label can become markup."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rrtdm_cli.exchange.report.page import Chart

# Okabe and Ito's, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")
_STYLE: dict[Any, Any] = {
    "font.size": 8.5,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "rrtdm",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8793a1",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 8.5,
    "axes.formatter.useoffset": False,
    "grid.color": "#e9edf1",
    "legend.frameon": False,
}
_MARKS: dict[str, dict[str, Any]] = {
    "line": {},
    "dashed": {"linestyle": "--", "linewidth": 1.1},
    "faint": {"linestyle": ":", "linewidth": 0.9, "alpha": 0.6},
    "dots": {"linestyle": "", "marker": "o", "markersize": 2.2},
    # As pixels, since a chip's markers would take megabytes as shapes.
    "cloud": {
        "linestyle": "",
        "marker": "o",
        "markersize": 2.2,
        "markeredgewidth": 0,
        "alpha": 0.7,
        "rasterized": True,
    },
    "joined": {"marker": "o", "markersize": 2.6},
    "steps": {"drawstyle": "steps-mid"},
}
_SIZE = (5.2, 2.7)
_MOST_CHROMOSOMES = 40  # that get a label


@dataclass(frozen=True)
class Series:
    label: str  # "" keeps it out of the legend
    x: np.ndarray
    y: np.ndarray
    colour: int = 0
    mark: str = "line"


def lines(caption: str, series: Sequence[Series], x: str, y: str, scale: str = "linear") -> Chart:
    """`scale` is linear, log, or from_zero."""
    with _figure(_SIZE) as figure:
        axes = figure.subplots()
        _draw(axes, series)
        axes.set(xlabel=x, ylabel=y, yscale="log" if scale == "log" else "linear")
        if scale == "log":  # the usual labels are formulas, which are switched off
            axes.yaxis.set_major_formatter("{x:g}")
            axes.tick_params(axis="y", which="minor", labelleft=False)
        if scale == "from_zero":
            axes.set_ylim(0, axes.dataLim.y1 * 1.08 if axes.dataLim.y1 > 0 else 1)
        _legend(figure, axes, series)
        return Chart(caption, _source(figure))


def panels(
    caption: str, titled: Sequence[tuple[str, Sequence[Series]]], x: str, span: tuple[float, float], across: int
) -> list[Chart]:
    """Small charts with the same `span` of values. Each row is an image, so that a page can break between them."""
    rows = []
    for first in range(0, len(titled), across):
        wide, own = across > 1, titled[first : first + across]
        with _figure((2 * _SIZE[0], 2.0 if first else 2.2) if wide else _SIZE) as figure:
            row = figure.subplots(1, across, sharey=True, squeeze=False)[0]
            for axes, (title, series) in zip(row, own, strict=False):
                _draw(axes, series)
                axes.set(title=_printable(title), xlabel=x, ylim=span)
            for axes in row[len(own) :]:
                axes.set_axis_off()
            if not first:
                _legend(figure, row[0], own[0][1])
            rows.append(Chart("" if first else caption, _source(figure), wide))
    return rows


def along_genome(caption: str, sizes: np.ndarray, starts: dict[str, int], y: str) -> Chart:
    """`starts` has each chromosome's first place in `sizes`."""
    edges = np.array([*starts.values(), len(sizes)])
    spans = [np.arange(first, last) for first, last in pairwise(edges)]
    with _figure((2 * _SIZE[0], _SIZE[1])) as figure:
        axes = figure.subplots()
        _draw(axes, [Series("", span, sizes[span], place % 2, "cloud") for place, span in enumerate(spans)])
        step = -(-len(starts) // _MOST_CHROMOSOMES)
        axes.set_xticks(((edges[:-1] + edges[1:] - 1) / 2)[::step], list(starts)[::step])
        axes.set(xlabel="chromosome", ylabel=y, xlim=(-1, len(sizes)), ylim=(0, 1.08 * sizes.max() or 1))
        axes.grid(False, axis="x")
        return Chart(caption, _source(figure), wide=True)


def correlations(caption: str, matrix: np.ndarray, ticks: dict[int, str], blocks: int) -> Chart:
    with _figure((_SIZE[0], 3.3)) as figure:
        axes = figure.subplots()
        image = axes.imshow(matrix, vmax=1, origin="lower", interpolation="none")
        axes.set_xticks(list(ticks), ticks.values(), rotation=90 if blocks > 1 else 0)
        axes.set_yticks(list(ticks), ticks.values())
        axes.grid(False)
        for edge in np.arange(1, blocks) * len(matrix) / blocks - 0.5:
            axes.axhline(edge, color="white", linewidth=1)
            axes.axvline(edge, color="white", linewidth=1)
        figure.colorbar(image)
        return Chart(caption, _source(figure))


def _printable(text: str) -> str:
    """SVG cannot hold control characters."""
    return "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)


def _draw(axes: Axes, series: Sequence[Series]) -> None:
    for one in series:
        axes.plot(one.x, one.y, color=_COLOURS[one.colour % len(_COLOURS)], **_MARKS[one.mark])
    if all(one.x.dtype.kind == "i" for one in series):
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def _legend(figure: Figure, axes: Axes, series: Sequence[Series]) -> None:
    if named := {one.label: line for one, line in zip(series, axes.lines, strict=True) if one.label}:
        figure.legend(named.values(), named.keys(), loc="outside upper right", ncols=4, borderpad=0)


@contextmanager
def _figure(size: tuple[float, float]) -> Iterator[Figure]:
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        yield Figure(size, layout="constrained")


def _source(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
