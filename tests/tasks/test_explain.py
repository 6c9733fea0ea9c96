import json

import numpy as np
import pytest

from tests.reference import results
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case

SOURCES = ("parent_average", "own_records", "progeny")


@pytest.mark.parametrize("seed", range(8))
def test_the_parts_come_from_the_animals_equation_and_add_up(rrtdm, tmp_path, seed):
    case = random_case(seed)
    case.config["solver"] = {"tolerance": 1e-12}
    if seed % 2:
        case.model["base"] = {"birth_year": 2004}
    rrtdm("run", file := case.write(tmp_path))
    dense, published = DenseModel(case), results.table(file, "export/m/ebv.parquet")
    for animal in ("A0", "A2", "A39"):
        found = json.loads(rrtdm("explain", file, animal, "--json").stdout)["models"]["m"]
        for name, one in found["values"].items():
            assert (one["value"], one["reliability"]) == pytest.approx(
                (published[animal][name], published[animal][f"{name}_rel"])
            )
            assert sum(one[source] for source in SOURCES) == pytest.approx(one["value"], abs=1e-10)
            assert sum(one["weights"].values()) == pytest.approx(1)
            assert abs(one["solver_remainder"]) < 1e-6
            assert sum(young["contribution"][name] for young in found["progeny"]) == pytest.approx(
                one["progeny"], abs=1e-6
            )
        assert {young["animal"] for young in found["progeny"]} == {
            r["animal"] for r in case.pedigree if animal in (r["sire"], r["dam"])
        }
        owners = [dense.effects[name]["by"][0] for name in dense.genetic]
        wanted = [row["dim"] for row in dense.rows if animal in [row[column] for column in owners]]
        assert sorted(row["dim"] for row in found["records"]) == sorted(wanted)


def test_an_animal_without_records_or_progeny_is_its_parent_average(rrtdm, tmp_path):
    case = random_case(2)
    case.pedigree.append({"animal": "calf", "sire": "A0", "dam": "A1", "birth_year": 2010})
    rrtdm("run", file := case.write(tmp_path))
    found = json.loads(rrtdm("explain", file, "calf", "--json").stdout)["models"]["m"]
    for name, one in found["values"].items():
        parents = np.mean([parent["values"][name] for parent in found["parents"].values()])
        assert (one["parent_average"], one["own_records"], one["progeny"]) == pytest.approx((parents, 0, 0), rel=0.01)
    text = rrtdm("explain", file, "A1").stdout
    assert "own records" in text and "calf" in text
    assert "did you mean 'A1'" in rrtdm("explain", file, "a1", status=2).stderr
