"""The chapter on the best animals over all the models, as the lists rank them."""

import numpy as np
import pyarrow.parquet as pq

from rrtdm_cli.exchange.report.page import Chapter, Table
from rrtdm_cli.results.animals import describing_columns
from rrtdm_cli.results.genetic_base import COMMON, class_places
from rrtdm_cli.results.job import Job
from rrtdm_cli.storage.manifests import Manifest
from rrtdm_cli.storage.results import read_rows
from rrtdm_cli.tasks.report.best_animals import best_of_each_base
from rrtdm_cli.tasks.report.statements import weighted_sum

_MOST_VALUES = 6


def ranking_chapter(job: Job, manifest: Manifest, top: int) -> Chapter:
    """`job` and `manifest` are those of the lists."""
    ranking, name = manifest["ranking"], manifest["ranking"]["column"]
    chapter = Chapter(f"Ranking by {name}", alarms=list(manifest["warnings"]))
    rows = [
        [index, weighted_sum(keys.weights), manifest["indexes"][index]["genetic_sd"]]
        for index, keys in job.config.export.indexes.items()
    ]
    if rows:
        chapter.add("Indexes", Table("", {"index": "", "what": "", "genetic SD": ".4g"}, rows, wide=True))
    for group in ("bulls", "cows"):
        path = job.folder("export") / f"{group}.parquet"
        table = pq.read_table(path, columns=[name, ranking["official"], *filter(None, [ranking["base"]])])
        classes = sorted(table[2].unique().drop_null().to_pylist()) if ranking["base"] else []
        places = class_places(table[2], classes) if classes else np.full(len(table), COMMON)
        merit, official = table[0].to_numpy() * (-1 if ranking["reverse"] else 1), table[1].fill_null(False).to_numpy()
        present, blocks = pq.read_schema(path).names, []
        described = ["animal", *describing_columns(job), "sire", "birth_year", *["herd"] * (group == "cows")]
        forms = {one: "d" * (one == "birth_year") for one in described}
        values = [one for one in manifest["decimals"] if one != name and not one.endswith(("_rel", "_rbv"))]
        for one in (name, f"{name}_rel", f"{name}_rbv", *values[: _MOST_VALUES - 1]):
            forms[one] = f",.{manifest['decimals'].get(one)}f"
        forms = {one: form for one, form in forms.items() if one in present}
        everyone = np.ones(len(table), bool)
        for caption, best in best_of_each_base(group, name, merit, everyone, official, classes, places, top):
            cells = read_rows(path, list(forms), best).to_pydict()
            blocks.append(Table(caption, forms, list(zip(*cells.values(), strict=True)), wide=True))
        if blocks:
            chapter.add(f"Top {group} by {name}", *blocks)
    return chapter
