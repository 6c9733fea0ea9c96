import re

import pytest

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.parameter_file.document import MAX_BYTES, parse
from rrtdm_cli.model.parameter_file.loading import load_config, read_document

TEXT = """\
records: {file: records.csv}
pedigree:
  file: animals.csv
  unknown: [007, NO, NULL]
  groups: {years: [2000], variance: 1}
time: {range: [5, 305]}
solver: {tolerance: 1e-8}
models:
  milk: &milk
    traits: [milk]
    effects:
      herd: {type: fixed, by: herd}
      genetic: {type: genetic, basis: {type: legendre, terms: 1}}
    covariances: {genetic: 2}
    residual: 3
  fat.kg:
    <<: *milk
    traits: [fat]
"""


@pytest.fixture
def load(tmp_path):
    def load(text=TEXT, *overrides, encoding="utf-8"):
        (tmp_path / "e.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "e.yaml", overrides)

    return load


def test_scalars_mean_what_their_keys_want(load, tmp_path):
    config = load()
    assert config.pedigree.unknown == ["007", "NO", "NULL"]
    assert config.solver.tolerance == 1e-8
    assert config.path("x") == tmp_path / "x"


def test_only_bare_nulls_are_none():
    tree = parse("a:\nb: ~\nc: null\nd: 'null'\ne: ''\nf: 010", "e").tree
    assert tree == {"a": None, "b": None, "c": None, "d": "null", "e": "", "f": "010"}


def test_own_keys_beat_merged_ones_and_earlier_merges_beat_later():
    tree = parse("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}", "e").tree
    assert list(tree["c"].items()) == [("x", "3"), ("y", "1"), ("z", "2")]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_usual_encoding_and_line_end(load, encoding):
    assert load(f"output: Kühe\n{TEXT}".replace("\n", "\r\n"), encoding=encoding).output == "Kühe"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tolerance", "tolerence", "line 7: solver.tolerence: unknown key; did you mean `tolerance`?"),
        ("pedigree", "Pedigree", "line 2: Pedigree: unknown key; letter case matters, so write `pedigree`"),
        ("tolerance", "xyz", "solver.xyz: unknown key; use one of method, "),
        ("terms", "term", "line 13: models.milk.effects.genetic.basis.term: unknown key; did you mean `terms`?"),
        ("legendre", "Legendre", "line 13: models.milk.effects.genetic.basis.type: 'Legendre' is not known; letter"),
        ("type: legendre, ", "", "line 13: models.milk.effects.genetic.basis: has no key 'type'"),
        ("terms: 1", "terms: 0", "basis.terms: cannot be '0'; give a number greater than or equal to 1"),
        ("type: fixed", "type: fix", "line 12: models.milk.effects.herd.type: cannot be 'fix'; give 'fixed', "),
        ("variance: 1", "variance: big", "line 5: pedigree.groups.variance: cannot be 'big'; give a number, with"),
        ("1e-8", "'1,5'", "line 7: solver.tolerance: cannot be '1,5'; give a number, with a point"),
        ("[5, 305]", "[305, 5]", "line 6: time: `range` must run"),
        ("[5, 305]", "[5]", "line 6: time.range.1: is missing"),
        ("  file: animals.csv\n", "", "line 2: pedigree.file: is missing; add it"),
        (" {tolerance: 1e-8}", "", "line 7: solver: has no value; give keys with values"),
        ("{genetic: 2}", "{genetc: 2}", "line 14: models.milk.covariances.genetc: 'genetc' is not among"),
        ("    traits: [fat]", "    weights: {x: w}", "line 18: models.fat.kg.weights.x: "),
        ("fat.kg", "../fat", "line 16: models.../fat: '../fat' cannot name a file"),
        ("time:", "solver: {}\ntime:", "line 8: solver: given twice, first on line 6; remove one"),
        ("  unknown", "\tunknown", "line 4: not valid YAML"),
        ("*milk", "*mlk", "line 17: not valid YAML: found undefined alias"),
        ("*milk", "milk", "line 17: models.fat.kg: `<<` merges keys"),
        ("residual: 3", "residual: *milk", "line 15: the alias *milk is inside its own anchor"),
        ("residual: 3", "residual: !include r", "line 15: models.milk.residual: the tag !include"),
        ("residual: 3", "[a]: 3", "line 15: models.milk: a key must be a name"),
        ("residual: 3", "residual: \x07", "characters that YAML does not allow"),
        (TEXT, "a,b\n1,2\n", "holds no keys"),
        (TEXT, "", "holds no keys"),
    ],
)
def test_a_fault_is_named_with_its_line(load, old, new, message):
    with pytest.raises(InputError, match=rf"e\.yaml.*{re.escape(message)}"):
        load(TEXT.replace(old, new))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(25)), "values once"),
        ("a0: &a0 [x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(99)), "nested more"),
        ("a: " + "[" * 100_000, "nested more|nesting depth"),
        ("# padding\n" * (MAX_BYTES // 9), "larger than 4 MB"),
    ],
    ids=["aliases", "chain", "depth", "size"],
)
def test_limits(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        load_config(tmp_path / "none.yaml")


def test_an_override_does_not_leak_through_an_alias(load):
    models = load(TEXT, "models.fat.kg.effects.herd.by=[herd, year]", "models.milk.traits.0=007").models
    assert (models["milk"].effects["herd"].by, models["fat.kg"].effects["herd"].by) == (["herd"], ["herd", "year"])
    assert (models["milk"].traits, models["fat.kg"].traits) == (["007"], ["fat"])


def test_overrides_add_and_remove_keys_in_order(load):
    config = load(TEXT, "solver=null", "solver.start=a=b", "models.milk=~")
    assert (config.solver.tolerance, config.solver.start, list(config.models)) == (None, "a=b", ["fat.kg"])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("solver.max_round=5", "solver.max_round: unknown key; did you mean `max_rounds`"),
        ("solvr.start=null", "solvr: unknown key"),
        ("solver={tolerance: x}", "solver.tolerance: cannot be 'x'"),
        ("solver", "not KEY.PATH=VALUE"),
        ("solver..start=x", "not KEY.PATH=VALUE"),
        ("solver.tolerance.x=1", "solver.tolerance is a single value"),
        ("time.range.2=1", "time.range is a list of 2"),
        ("time.range=[1", "not valid YAML"),
    ],
)
def test_a_bad_override_is_named(load, override, message):
    with pytest.raises(InputError, match=re.escape(f"--set {override}: {message}")):
        load(TEXT, override)


def test_a_stage_message_gains_its_line(load):
    file = load().file
    document = read_document(file)
    assert document.with_place(f"{file}: models.milk.residual: a; b") == f"{file}, line 15: models.milk.residual: a; b"
    for other in (f"{file}: not a key: a", "records.csv: time: a"):
        assert document.with_place(other) == other
