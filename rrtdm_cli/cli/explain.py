"""`rrtdm explain`."""

import json
from collections.abc import Iterator
from typing import Any

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import takes_evaluation

_ROWS_SHOWN = 40
_PROGENY_SHOWN = 10


@click.command()
@takes_evaluation(log_file=False)
@click.argument("animal")
@click.option("--json", "as_json", is_flag=True, help="Print everything, as JSON.")
def explain(evaluation: Evaluation, models: tuple[str, ...], animal: str, as_json: bool) -> None:
    """Show why an animal has its values."""
    found = evaluation.explain(animal, models)
    if as_json:
        click.echo(json.dumps({"animal": animal, "models": found}, indent=2, default=str))
    else:
        click.echo("\n\n".join("\n".join(_lines(name, one)) for name, one in found.items()))


def _lines(model: str, found: dict[str, Any]) -> Iterator[str]:
    names, genotyped = list(found["values"]), found.get("genotyped")
    state = {None: "", True: ", genotyped", False: ", not genotyped: genotypes reach it through its relatives"}
    yield f"{_cell(found['animal'])} in the model {model}{state[genotyped]}\n"
    if "base" in found:
        yield f"All values, the relatives' too, are on the base of {_cell(found['base'] or 'all classes together')}\n"
    yield from _table(
        [
            {
                "": name,
                "value": one["value"],
                "rel.": one["reliability"],
                "= parents": one["parent_average"],
                "+ own records": one["own_records"],
                "+ progeny": one["progeny"],
                **({"+ foreign": one["foreign"]} if "foreign" in one else {}),
                **({"+ genomic": one["genomic"]} if genotyped else {}),
                "weights": " ".join(f"{weight:4.0%}" for weight in one["weights"].values()),
                **({"markers alone": one["markers_alone"]} if genotyped else {}),
            }
            for name, one in found["values"].items()
        ]
    )
    # The combined values say enough about relatives.
    shown = [name for name in names if name.rpartition("_p")[0] not in names] or names
    yield "\nParents"
    yield from _table(
        [
            {"": side, "animal": one["animal"] or f"unknown{', group ' + one['group'] if one['group'] else ''}"}
            | {name: one["values"][name] for name in shown}
            for side, one in found["parents"].items()
        ]
    )
    if records := found["records"]:
        yield f"\n{_count(len(records), _ROWS_SHOWN, 'Records', 'first')}; a deviation is less every other effect"
        yield from _table(records[:_ROWS_SHOWN])
    if progeny := found["progeny"]:
        yield f"\n{_count(len(progeny), _PROGENY_SHOWN, 'Progeny', 'most influential')}"
        yield from _table(
            [
                {"animal": one["animal"], "mate": one["mate"] or "unknown"}
                | {
                    key: one[part][name]
                    for name in shown
                    for key, part in ((name, "values"), (f"{name} adds", "contribution"))
                }
                for one in progeny[:_PROGENY_SHOWN]
            ]
        )


def _count(count: int, most: int, what: str, which: str) -> str:
    return f"{what}: {count:,}" + (f", of which the {most} {which}" if count > most else "")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "" if value is None else "".join(one if one.isprintable() else repr(one)[1:-1] for one in str(value))


def _table(rows: list[dict[str, Any]]) -> Iterator[str]:
    cells = [[_cell(key) for key in rows[0]], *([_cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
