"""To and from BLUPF90, against a dense reading of its files."""

import csv

import numpy as np
import pyarrow.parquet as pq
import pytest
import yaml

from tests.equations.test_genglers_uses import lactation_case
from tests.reference import blupf90, results
from tests.reference.ancestry import random_parents, tabular_relationships
from tests.reference.random_models import covariance, random_case

EXACT = ("--set", "solver.tolerance=1e-12", "--set", "reliability=false")
ANIMALS = 30


def exported(rrtdm, case, folder):
    file = case.write(folder)
    rrtdm("run", file, *EXACT, "--set", "export.blupf90=true")
    return file, folder / "results/export/m/blupf90/blupf90.par"


def imported(rrtdm, parameters, folder):
    rrtdm("import-blupf90", parameters, folder)
    rrtdm("run", folder / "evaluation.yaml", *EXACT)
    return folder / "evaluation.yaml"


def exportable(seed, groups=None):
    case = random_case(seed, animals=24, groups=groups)
    if len(case.model["traits"]) > 1:
        case.model["residual"] = [[4, 1], [1, 3]]
        case.model["weights"] = dict.fromkeys(case.model["traits"], "weight")
    for row in case.records[::7]:
        row["milk"] = 0
    return case


@pytest.mark.parametrize("seed", range(8))
def test_the_exported_files_have_the_exported_solutions(rrtdm, tmp_path, seed):
    _, parameters = exported(rrtdm, exportable(seed), tmp_path)
    dense, random = blupf90.solve(parameters)
    header, *lines = parameters.with_name("solutions").read_text().splitlines()
    assert header == "trait/effect level  solution"
    written = {(int(line[4:8]), int(line[8:18]), int(line[:4])): float(line[18:38]) for line in lines}
    assert list(written) == list(dense)
    keys = [key for key in dense if key[0] in random]
    ours, theirs = (np.array([found[key] for key in keys]) for found in (written, dense))
    # The pedigree's codes are rounded to 0.05% at worst.
    np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())


@pytest.mark.parametrize(("seed", "groups"), [*((seed, None) for seed in range(8, 16)), (50, "fixed")])
def test_export_and_import_return_the_breeding_values(rrtdm, tmp_path, seed, groups):
    case = exportable(seed, groups)
    for row in (*case.records, *case.pedigree):
        row.update({key: 'A "7" b' for key, cell in row.items() if cell == "A7"})
    file, parameters = exported(rrtdm, case, tmp_path / "there")
    back = results.table(imported(rrtdm, parameters, tmp_path / "back"), "export/m/ebv.parquet")
    original = results.table(file, "export/m/ebv.parquet")
    assert set(back) == set(original)
    names = list(original["A0"])
    for name in names[1 : names.index("records")]:
        values = np.array([[table[animal][name] for animal in original] for table in (original, back)])
        np.testing.assert_allclose(*values, atol=1e-6 * np.abs(values).max())


def test_whole_lactations_and_herd_variances_are_carried_over(rrtdm, tmp_path):
    case = lactation_case(tmp_path)[0]
    case.model["herd_variance"] = {"by": ["herd"]}
    file, parameters = exported(rrtdm, case, tmp_path)
    tables = [results.table(one, "export/m/ebv.parquet") for one in (file, imported(rrtdm, parameters, tmp_path / "b"))]
    values = np.array([[table[animal]["milk_c0"] for animal in tables[0]] for table in tables])
    np.testing.assert_allclose(*values, atol=1e-6 * np.abs(values).max())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"weights": {"milk": "weight"}}, "one weight a record"),
        ({"rank": {"genetic": 1}}, "rank.genetic"),
    ],
)
def test_what_blupf90_cannot_hold_is_refused(rrtdm, tmp_path, change, named):
    case = next(case for case in map(exportable, range(99)) if len(case.model["traits"]) > 1)
    case.model["effects"] = {"mean": {"type": "fixed"}, "genetic": {"type": "genetic"}}
    case.model.update({"covariances": {"genetic": [[2, 1], [1, 2]]}, "expressions": {}} | change)
    assert named in rrtdm("run", case.write(tmp_path), "--set", "export.blupf90=true", status=2).stderr
    assert not (tmp_path / "results/export/m").exists()


def write_rows(path, rows):
    path.write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))


def matrix(size, seed=0, absent=()):
    values = np.array(covariance(np.random.default_rng(seed), np.ones(size)))
    values[list(absent)] = values[:, list(absent)] = 0
    return "\n".join(" ".join(map(str, row)) for row in values)


def population(folder, kind="add_animal", missing=0):
    """Data columns: 1-2 traits, 3 weight, 4 herd, 5 class (some 0), 6 animal, 7 dam, 8-9 covariables."""
    rng, parents = np.random.default_rng(1), random_parents(3, ANIMALS)
    inbreeding = np.append(tabular_relationships(parents).diagonal() - 1, -1)
    codes = {
        "add_an_upg": 3 - (parents >= 0).sum(axis=1),
        "add_an_upginb": np.rint(4000 / (1 - inbreeding[parents]).sum(axis=1)).astype(int),
    }
    unknown = [ANIMALS + 1, ANIMALS + 2] if kind == "add_an_upg" else 0
    columns = [np.arange(ANIMALS) + 1, *np.where(parents >= 0, parents + 1, unknown).T]
    pedigree = np.column_stack(columns + ([codes[kind]] if kind in codes else []))
    write_rows(folder / "ped", pedigree[::-1])
    rows = []
    for animal in rng.integers(8, ANIMALS, 120):
        traits = np.where(rng.random(2) < 0.2, missing, rng.integers(0, 9, 2) + animal % 3)
        levels = [rng.integers(1, 4), rng.integers(3), animal + 1, parents[animal, 1] + 1]
        rows.append([*traits, rng.choice([1, 0.5, 2]), *levels, *rng.normal(size=2).round(3)])
    write_rows(folder / "data", rows)
    return rows, pedigree


def parameter_file(folder, traits, effects, groups, end=""):
    text = f"DATAFILE\ndata\nNUMBER_OF_TRAITS\n{traits}\nNUMBER_OF_EFFECTS\n{len(effects)}\nOBSERVATION(S)\n"
    text += "1 2"[: 2 * traits] + "\nWEIGHT(S)\n3\nEFFECTS:\n" + "\n".join(effects)
    text += f"\nRANDOM_RESIDUAL VALUES\n{matrix(traits, 9)}\n"
    for members, kind, variances in groups:
        text += f"RANDOM_GROUP\n{members}\nRANDOM_TYPE\n{kind}\nFILE\n{'ped' * (kind != 'diagonal')}\n"
        text += f"(CO)VARIANCES\n{variances}\n"
    (folder / "model.par").write_text(text + end)
    return folder / "model.par"


def random_solutions(file, level_of=int):
    """Ours, by BLUPF90's effect, level and trait."""
    found = {}
    for row in csv.DictReader((file.parent / "effects.csv").open()):
        table = pq.read_table(file.parent / f"results/solve/blupf90/{row['effect']}.parquet")
        if table.column_names[0].startswith(("animal", "level")):
            for level, value in zip(table[0].to_pylist(), table[row["column"]].to_pylist(), strict=True):
                if level != "no_animal":
                    found[int(row["blupf90_effect"]), level_of(level), int(row["trait"])] = value
    return found


MODELS = {
    "random regression": (
        1,
        ["4 3 cross", "8 2 cov 5", "9 1 cov", "6 30 cross", "8 30 cov 6", "6 30 cross", "8 30 cov 6"],
        [("4 5", "add_an_upginb", matrix(2)), ("6 7", "diagonal", matrix(2, 1))],
    ),
    "two traits, maternal": (
        2,
        ["4 4 3 cross", "5 5 2 cross", "6 6 30 cross", "7 7 30 cross", "7 7 30 cross"],
        [("3 4", "add_animal", matrix(4)), ("5", "diagonal", matrix(2, 1))],
    ),
    "unlike traits": (
        2,
        ["4 5 3 cross", "8 0 1 cov", "0 9 3 cov 0 4", "6 6 30 cross", "7 0 30 cross", "0 6 30 cross"],
        [("4 5", "add_animal", matrix(4, absent=[3])), ("6", "diagonal", matrix(2, 1, absent=[0]))],
    ),
    "unlike levels and covariables in one matrix": (
        2,
        ["4 4 3 cross", "6 6 30 cross", "8 9 30 cov 6 6", "4 5 3 cross", "0 7 30 cross"],
        [("2 3", "add_animal", matrix(4)), ("4", "diagonal", matrix(2, 1)), ("5", "diagonal", matrix(2, 2))],
    ),
    "records without an animal": (1, ["4 3 cross", "7 30 cross"], [("2", "add_animal", "0.7")]),
    "no pedigree": (1, ["5 2 cross", "4 3 cross"], [("2", "diagonal", "0.7")]),
}


@pytest.mark.parametrize("missing", [0, -999])
@pytest.mark.parametrize("name", MODELS)
def test_an_import_has_blupf90s_solutions(rrtdm, tmp_path, name, missing):
    traits, effects, groups = MODELS[name]
    population(tmp_path, groups[0][1], missing)
    parameters = parameter_file(tmp_path, traits, effects, groups, f"OPTION missing {missing}\n" * bool(missing))
    dense, random = blupf90.solve(parameters)
    ours = random_solutions(imported(rrtdm, parameters, tmp_path / "ours"))
    keys = [key for key in dense if key[0] in random]
    rounded = groups[0][1] == "add_an_upginb"
    assert max(abs(dense[key]) for key in keys) > 0.05
    np.testing.assert_allclose(
        [ours.get(key, 0) for key in keys], [dense[key] for key in keys], atol=1e-3 if rounded else 1e-7
    )


def test_unlike_traits_stay_traits(rrtdm, tmp_path):
    population(tmp_path)
    file = imported(rrtdm, parameter_file(tmp_path, *MODELS["unlike traits"]), tmp_path / "ours")
    model = yaml.safe_load(file.read_text())["models"]["blupf90"]
    assert model["traits"] == ["trait_1", "trait_2"]
    assert model["effects"]["maternal"] == {"type": "genetic", "by": "animal_7", "traits": ["trait_1"]}
    published = list(results.table(file, "export/blupf90/ebv.parquet")["1"])
    assert {"trait_1", "trait_2", "maternal_trait_1"} <= set(published) and "maternal_trait_2" not in published


def test_groups_are_fixed(rrtdm, tmp_path):
    population(tmp_path, "add_an_upg")
    parameters = parameter_file(tmp_path, 1, ["4 3 cross", "6 32 cross"], [("2", "add_an_upg", "0.8")])
    ours, dense = random_solutions(imported(rrtdm, parameters, tmp_path / "ours")), blupf90.solve(parameters)[0]
    assert len(ours) == ANIMALS
    assert np.ptp([value - dense[key] for key, value in ours.items()]) < 1e-7


RENUMF90 = """\
COMBINE 10 4 5
DATAFILE
raw  # as recorded
TRAITS
1
FIELDS_PASSED TO OUTPUT

WEIGHT(S)
3
RESIDUAL_VARIANCE
{residual}
EFFECT
10 cross alpha
EFFECT
9 cov
NESTED
4 numer
EFFECT
6 cross alpha
RANDOM
animal
OPTIONAL
pe mat
FILE
raw.ped
FILE_POS
2 3 1 0 0
PED_DEPTH
{depth}
INBREEDING
no-inbreeding
RANDOM_REGRESSION
data
RR_POSITION
8 9
(CO)VARIANCES
{genetic}
(CO)VARIANCES_PE
{permanent}
OPTION sol se
"""


@pytest.mark.parametrize("depth", [0, 1])
def test_renumf90_gives_what_its_renumbered_files_would(rrtdm, tmp_path, depth):
    rows, pedigree = population(tmp_path)
    rows = [row for row in rows if row[5] > 22 or not depth]
    write_rows(tmp_path / "raw", [[*row[:5], f"NL{row[5]}", *row[6:]] for row in rows])
    write_rows(tmp_path / "raw.ped", [[f"NL{one}" if one else 0 for one in line[[2, 0, 1]]] for line in pedigree])
    keys = {"residual": matrix(1, 9), "genetic": matrix(4), "permanent": matrix(2, 1), "depth": depth}
    (tmp_path / "renum.par").write_text(RENUMF90.format(**keys))
    ours = random_solutions(imported(rrtdm, tmp_path / "renum.par", tmp_path / "ours"), lambda name: int(name[2:]))

    kept = np.unique(pedigree[[row[5] - 1 for row in rows]]) if depth else np.arange(ANIMALS + 1)
    assert (len(kept) < ANIMALS) == bool(depth)
    write_rows(tmp_path / "ped", (pedigree * np.isin(pedigree, kept))[np.isin(pedigree[:, 0], kept)])
    write_rows(tmp_path / "data", [[*row, 3 * row[3] + row[4]] for row in rows])
    effects = ["10 11 cross", "9 3 cov 4", *(f"{column} 30 cov {by}" for by in (6, 7, 6) for column in (8, 9))]
    groups = [("3 4 5 6", "add_animal", keys["genetic"]), ("7 8", "diagonal", keys["permanent"])]
    dense = blupf90.solve(parameter_file(tmp_path, 1, effects, groups))[0]
    random = [key for key in dense if key[0] > 2]
    np.testing.assert_allclose([ours.get(key, 0) for key in random], [dense[key] for key in random], atol=1e-7)


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("model.par", "add_an_upginb", "add_sire", "line 18: RANDOM_TYPE: `add_sire` cannot be carried over"),
        ("model.par", "0.8\n", "0.8\nOPTION omit_ainv\n", "`omit_ainv` cannot be carried over"),
        ("model.par", "0.8\n", "0.8 0.1\n", "has 2 numbers"),
        ("model.par", "4 3 cross", "4 2 cross", "is above the 2 levels of effect 1"),
        ("model.par", "4 3 cross", "14 3 cross", "no column 14"),
        ("model.par", "4 3 cross", "8 3 cross", "column 8 is no whole number"),
        ("ped", " 2000\n", " 2400\n", "the code is 2400"),
        ("ped", "\n1 0 0 1000", "\n1 30 29 2000", "loop"),
    ],
)
def test_what_cannot_be_imported_is_named(rrtdm, tmp_path, file, old, new, said):
    population(tmp_path, "add_an_upginb")
    parameters = parameter_file(tmp_path, 1, ["4 3 cross", "6 30 cross"], [("2", "add_an_upginb", "0.8")])
    text = (tmp_path / file).read_text()
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new, 1))
    assert said in rrtdm("import-blupf90", parameters, tmp_path / "ours", status=2).stderr
    assert not (tmp_path / "ours").exists()


def test_an_import_replaces_only_an_import(rrtdm, tmp_path):
    population(tmp_path)
    parameters = parameter_file(tmp_path, 1, ["4 3 cross", "6 30 cross"], [("2", "add_animal", "0.8")])
    for _ in range(2):
        rrtdm("import-blupf90", parameters, tmp_path / "ours")
    (tmp_path / "ours/evaluation.yaml").write_text("mine")
    assert "not replaced" in rrtdm("import-blupf90", parameters, tmp_path / "ours", status=2).stderr


def renumf90_file(folder, herd="2 cross numer", animal="PED_DEPTH\n0\n", end="", data=None):
    """Animal 5 is by full sibs, and 7 has a row but no observation."""
    (folder / "dat").write_text(data or "2 123420200115 20\n3 123420200115 25\n4 123420200116 22\n5 123420200116 30\n")
    (folder / "ped").write_text("1 0 0\n2 0 0\n3 1 2\n4 1 2\n5 3 4\n6 0 0\n7 6 2\n")
    (path := folder / "renum.par").write_text(
        f"DATAFILE\ndat\nTRAITS\n3\nRESIDUAL_VARIANCE\n4\nEFFECT\n{herd}\nEFFECT\n1 cross alpha\n"
        f"RANDOM\nanimal\nFILE\nped\n{animal}(CO)VARIANCES\n4\n{end}"
    )
    return path


def imported_animals(rrtdm, parameters, table="export/blupf90/ebv.parquet"):
    return results.table(imported(rrtdm, parameters, parameters.parent / "ours"), table)


@pytest.mark.parametrize(
    "keys",
    [
        {"herd": "2 cross numer"},
        {"herd": "2 cross number"},
        {"animal": "FILE_POS\n1 2 3\nPED_DEPTH\n0\nUPG_TYPE\n\nINBREEDING\npedigree\n"},
        {"end": "OPTION method VCE\nOPTION EM-REML 10\nOPTION se_covar_function h2 G_2_2_1_1/(G_2_2_1_1+R_1_1)\n"},
    ],
)
def test_renumf90_files_as_people_write_them(rrtdm, tmp_path, keys):
    plain = imported_animals(rrtdm, renumf90_file(tmp_path, "2 cross alpha"))
    assert plain["5"]["trait_1"] > 0.1
    assert imported_animals(rrtdm, renumf90_file(tmp_path, **keys)) == plain


def test_an_empty_file_under_diagonal_and_a_pedigrees_header(rrtdm, tmp_path):
    herd = "2 cross alpha\nRANDOM\ndiagonal\n{}(CO)VARIANCES\n1"
    plain = imported_animals(rrtdm, renumf90_file(tmp_path, herd.format("")))
    parameters = renumf90_file(tmp_path, herd.format("FILE\n\n"), "SKIP_HEADER\n1\nPED_DEPTH\n0\n")
    (tmp_path / "ped").write_text("id sire dam\n" + (tmp_path / "ped").read_text())
    assert imported_animals(rrtdm, parameters) == plain


@pytest.mark.parametrize(("keyword", "inbreeding"), [("", 0.25), ("INBREEDING\nno-inbreeding\n", 0)])
def test_inbreeding_is_on_unless_it_is_turned_off(rrtdm, tmp_path, keyword, inbreeding):
    parameters = renumf90_file(tmp_path, animal="PED_DEPTH\n0\n" + keyword)
    assert imported_animals(rrtdm, parameters, "peddys/pedigree.parquet")["5"]["inbreeding"] == inbreeding


@pytest.mark.parametrize(("option", "animals"), [("", "1234567"), ("OPTION remove_all_missing\n", "12345")])
def test_unrecorded_rows_go_before_the_pedigree_is_pruned(rrtdm, tmp_path, option, animals):
    data = "3 1 25\n4 1 22\n5 1 30\n7 1 0\n"
    parameters = renumf90_file(tmp_path, animal="PED_DEPTH\n2\n", end=option, data=data)
    assert set(imported_animals(rrtdm, parameters)) == set(animals)


def test_all_problems_are_told_at_once(rrtdm, tmp_path):
    animal, end = "INBREEDING\nfile\nUPG_TYPE\nyob\n", "OPTION hetres_pos 4\nOPTION cat 2\n"
    said = rrtdm("import-blupf90", renumf90_file(tmp_path, "2 crass", animal, end), tmp_path / "ours", status=2).stderr
    assert "5 problems" in said and all(word in said for word in ("crass", "INBREEDING", "UPG_TYPE", "hetres", "`cat`"))
    population(tmp_path)
    parameters = parameter_file(tmp_path, 1, ["5 0 cross", "4 3 cross", "6 30 cross"], [("3", "add_sire", "0.8")])
    said = rrtdm("import-blupf90", parameters, tmp_path / "ours", status=2).stderr
    assert "2 problems" in said and "has 0 levels, which adds its column into the next" in said and "add_sire" in said
