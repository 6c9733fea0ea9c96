"""`rrtdm predict`, against whole runs that include the calves."""

import os
import shutil
import time

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import yaml

from rrtdm_cli import Evaluation, InputError
from rrtdm_cli.genomics.packed_calls import Genotypes, unpack
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.marker_effects import POLYGENIC, read_coefficients
from rrtdm_cli.results.publication import value_weights
from rrtdm_cli.runner import freshness
from rrtdm_cli.storage import checksums
from rrtdm_cli.storage.arrays import load_arrays
from tests.reference.genotyped_cases import write_genotyped
from tests.reference.random_models import random_case

VALUE = "milk_lactation"


def by_animal(table):
    return {row["animal"]: row for row in table.to_pylist()}


class Herdbook:
    """A simulation, run with all its animals as `whole`, and without the youngest as `earlier`."""

    def __init__(self, rrtdm, folder, cows=300, genotyped=200, **settings):
        rrtdm("simulate", "--cows", cows, "--genotyped", genotyped, "--markers", 1000, folder)
        self.folder, self.file = folder, folder / "evaluation.yaml"
        Evaluation(self.file, folder / "source").run("genotypes")
        stored = load_arrays(folder / "source/genotypes/numbers", Genotypes)
        ids = pq.read_table(folder / "source/peddys/pedigree.parquet")["animal"].take(stored.animal).to_pylist()
        self.markers = pq.read_table(folder / "source/genotypes/markers.parquet").take(stored.marker)
        self.calls = dict(zip(ids, unpack(stored.calls)[:, : len(stored.marker)], strict=False))
        pedigree = pq.read_table(folder / "pedigree.parquet")
        young = pc.equal(pc.year(pedigree["birth_date"]), 2024).fill_null(False)
        self.lines = by_animal(pedigree)
        self.calves = [one for one in pedigree.filter(young)["animal"].to_pylist() if one in self.calls]
        pq.write_table(pedigree.filter(young), folder / "calves.parquet")
        pq.write_table(pedigree.filter(pc.invert(young)), folder / "earlier.parquet")
        pq.write_table(self.markers.select(["marker", "allele", "frequency"]), folder / "p.parquet")
        self.new = self.write("new", {one: self.calls[one] for one in self.calves})
        self.write("old", {one: calls for one, calls in self.calls.items() if one not in self.calves})
        self.write("all", self.calls)
        config = yaml.safe_load(self.file.read_text()) | {"solver": {"tolerance": 1e-9}} | settings
        config["genotypes"] = {"file": "old.bed", "frequencies": "p.parquet", "keep": {"minor_frequency": 0}}
        config["pedigree"]["file"] = "earlier.parquet"
        config["models"]["milk"]["base"] = {"birth_year": 2018}
        self.file.write_text(yaml.safe_dump(config, sort_keys=False))
        self.earlier = Evaluation(self.file)
        self.earlier.run()
        changes = {"genotypes.file": "all.bed", "pedigree.file": "pedigree.parquet"}
        self.whole = Evaluation(self.file, folder / "whole", changes)

    def write(self, name, calls, order=None, minor_first=False):
        """PLINK's files. `minor_first` counts the alleles as PLINK would, and names none that no animal has."""
        order = np.arange(len(self.markers)) if order is None else order
        counts, lines = np.array(list(calls.values())).T[order], []
        for own, marker in zip(counts, self.markers.take(order).to_pylist(), strict=True):
            alleles = [marker["allele"], marker["other_allele"]]
            if minor_first and own[own < 3].sum() > (own < 3).sum():
                own[own < 3] = 2 - own[own < 3]
                alleles.reverse()
            first = alleles[0] if own[own < 3].any() or not minor_first else "0"
            lines.append(f"{marker['chromosome']} {marker['marker']} 0 {marker['position']} {first} {alleles[1]}\n")
        codes = np.pad(np.array([3, 2, 0, 1])[counts], [(0, 0), (0, -len(calls) % 4)]).reshape(len(counts), -1, 4)
        (self.folder / f"{name}.bim").write_text("".join(lines))
        (self.folder / f"{name}.fam").write_text("".join(f"0 {one} 0 0 0 -9\n" for one in calls))
        (path := self.folder / f"{name}.bed").write_bytes(
            b"l\x1b\x01" + bytes((codes @ [1, 4, 16, 64]).ravel().tolist())
        )
        return path

    def pedigree(self, *lines):
        (path := self.folder / "lines.csv").write_text("\n".join(["animal,sire,dam", *map(",".join, lines), ""]))
        return path

    def predict(self, files, pedigree="calves.parquet"):
        self.earlier.predict(files, pedigree and self.folder / pedigree)
        self.warnings = "\n".join(self.earlier.warnings)
        return by_animal(pq.read_table(self.earlier.output / "predict/milk/ebv.parquet"))

    def with_genotyped_parents(self):
        return [one for one in self.calves if {self.lines[one]["sire"], self.lines[one]["dam"]} <= set(self.calls)]


@pytest.fixture(scope="module")
def book(rrtdm, tmp_path_factory):
    return Herdbook(rrtdm, tmp_path_factory.mktemp("predict"), reliability={"method": "adjusted"})


def test_values_and_reliabilities_are_a_whole_runs(book):
    chosen = book.with_genotyped_parents()
    book.write("some", {one: calls for one, calls in book.calls.items() if one in chosen or one not in book.calves})
    changes = {"genotypes.file": "some.bed", "pedigree.file": "pedigree.parquet", "reliability.method": "exact"}
    (whole := Evaluation(book.file, book.folder / "whole", changes)).run()
    expected, found = by_animal(whole.table("export/milk/ebv")), book.predict(book.new)
    assert list(found) == book.calves and len(chosen) >= 3 and "unlike" not in book.warnings
    names = [name for name in expected[chosen[0]] if name.startswith("milk")]
    assert list(found[chosen[0]]) == ["animal", *names, "source", "unlike_reference"]
    for name in names:
        close = {"rel": 0.05, "rbv": 0.011}.get(name[-3:], 1e-3)
        assert [found[one][name] for one in chosen] == pytest.approx([expected[one][name] for one in chosen], abs=close)
    assert by_animal(book.earlier.table("predict/milk/ebv")) == found


def test_few_calves_in_several_files_with_plinks_own_alleles(rrtdm, book):
    expected, order = book.predict(book.new), np.random.default_rng(0).permutation(len(book.markers))
    parts = (book.calves[:1], book.calves[1:4])
    files = [book.write(f"few{len(part)}", {one: book.calls[one] for one in part}, order, True) for part in parts]
    lines = [f"{one} {''.join('0125'[call] for call in book.calls[one])}\n" for one in book.calves[4:6]]
    rrtdm("predict", book.file, *files, "--pedigree", book.folder / "calves.parquet")
    found = by_animal(book.earlier.table("predict/milk/ebv"))
    assert found == {one: pytest.approx(expected[one], abs=1e-5) for one in book.calves[:4]}
    (book.folder / "digits.txt").write_text("".join(lines))
    with pytest.raises(InputError, match="have no names to match"):
        book.predict(book.folder / "digits.txt")


def test_the_polygenic_part_comes_through_new_parents_and_from_groups(book):
    calf = book.with_genotyped_parents()[0]
    sire, dam, file = book.lines[calf]["sire"], book.lines[calf]["dam"], book.write("one", {"X": book.calls[calf]})

    def value(*lines):
        return book.predict(file, book.pedigree(*lines))["X"][VALUE]

    plain = value(("X", sire, dam))
    assert value(("X", "S", "D"), ("S", sire, dam), ("D", sire, dam)) == pytest.approx(plain)
    orphan = book.predict(file, None)["X"][VALUE]
    assert "no known parents" in book.warnings and "1 of 1 animal, such as X" in book.warnings
    assert abs(orphan - plain) > 1
    assert value(("X", sire, "")) + value(("X", "", dam)) == pytest.approx(plain + orphan)


def test_a_wrong_sire_is_found_and_the_right_one_named(book):
    first, second, third = [one for one in book.calves if book.lines[one]["sire"] in book.calls][:3]
    sires = {line["sire"] for line in book.lines.values()} & set(book.calls)
    wrong = min(sires - {book.lines[one]["sire"] for one in (first, second, third)})
    poor = np.where(np.arange(len(book.markers)) % 5, book.calls[third], 3)
    file = book.write("mixed", {one: book.calls[one] for one in (first, second, third)} | {"poor": poor})
    lines = [(first, wrong, ""), (second, wrong, ""), (third, book.lines[third]["sire"], "")]
    assert list(book.predict(file, book.pedigree(*lines))) == [third]
    reasons = book.earlier.table("predict/milk/animals")["reason"].to_pylist()
    assert reasons == ["conflicts with a parent"] * 2 + [None, "low call rate"]
    conflicts = book.earlier.table("predict/milk/conflicts").drop_columns("share").to_pylist()
    assert conflicts == [
        {"animal": one, "parent": wrong, "likely_parent": book.lines[one]["sire"]} for one in (first, second)
    ]


def test_animals_of_the_evaluation_get_no_worse_number_in_silence(book):
    published = by_animal(book.earlier.table("export/milk/ebv"))
    bull = next(one for one, row in published.items() if row["genotyped"] and row["daughters"])
    cow = next(
        one
        for one, row in published.items()
        if row["records"] and not {one, book.lines[one]["sire"], book.lines[one]["dam"]} & set(book.calls)
    )
    found = book.predict(book.write("known", {bull: book.calls[bull], cow: book.calls[book.calves[0]]}), None)
    assert all(found[bull][name] == value for name, value in published[bull].items() if name.startswith("milk"))
    assert [row["source"] for row in found.values()] == ["evaluation", "markers, without its records or progeny"]
    assert f"published values: 1 of 2 animals, such as {bull}" in book.warnings
    assert f"may be worse: 1 of 2 animals, such as {cow}" in book.warnings


def test_another_breed_is_flagged_and_inbred_calves_are_not(book):
    rng, p = np.random.default_rng(1), book.markers["frequency"].to_numpy()
    other = 0.5 + 0.5 * (p - 0.5) + rng.uniform(-0.25, 0.25, len(p))
    calls = {one: book.calls[one] for one in book.calves} | {f"J{k}": rng.binomial(2, other) for k in range(5)}
    for k in range(200):
        calls[f"I{k}"] = np.where(rng.random(len(p)) < 0.25, 2 * rng.binomial(1, p), rng.binomial(2, p))
    found = book.predict(book.write("breeds", calls))
    assert [one for one, row in found.items() if row["unlike_reference"]] == [f"J{k}" for k in range(5)]
    assert "unlike the reference population" in book.warnings


def test_bad_input_is_refused_and_leaves_the_last_result(rrtdm, book):
    before, calf = book.predict(book.new), book.with_genotyped_parents()[0]
    sire, calls = book.lines[calf]["sire"], {calf: book.calls[calf]}
    for arguments, words in (
        ([book.write("sparse", calls, np.arange(300))], "impute it"),
        ([book.write("blank", {calf: np.full(len(book.markers), 3)})], "no animal is left"),
        ([book.new, "--pedigree", book.pedigree((calf, sire, ""), ("Y", calf, ""), (sire, "Y", ""))], "loop"),
        ([book.new, "--set", "models.milk.genomic=false"], "no model is genomic"),
        ([book.new, "--set", "genotypes.polygenic=0.3"], "is stale"),
        ([book.new, "--output", book.folder / "nowhere"], "rrtdm run"),
    ):
        assert words in rrtdm("predict", book.file, *arguments, status=2).stderr
    cow = next(one for one, line in book.lines.items() if line["sire"] == sire and one not in book.calves)
    with pytest.raises(InputError, match="its own ancestor"):
        book.predict(book.new, book.pedigree((calf, sire, ""), (sire, "", cow)))
    assert by_animal(book.earlier.table("predict/milk/ebv")) == before


def test_without_reliabilities_and_once_stale(book, tmp_path):
    book.predict(book.new)
    shutil.copytree(book.earlier.output, tmp_path / "results")
    evaluation = Evaluation(book.file, tmp_path / "results", {"reliability": False})
    evaluation.run()
    with pytest.raises(InputError, match="run `rrtdm predict` again"):
        evaluation.table("predict/milk/ebv")
    evaluation.predict(book.new)
    names = evaluation.table("predict/milk/ebv").column_names
    assert VALUE in names and not [name for name in names if name.endswith("_rel")]


@pytest.mark.parametrize("name", ["old.bed", "results/solve/milk/marker_effects.parquet"])
def test_old_files_are_not_read_for_checksums_but_a_changed_one_is_seen(book, monkeypatch, name):
    path, hashed, real = book.folder / name, [], checksums._hash_piece
    monkeypatch.setattr(checksums, "_hash_piece", lambda piece: hashed.append(piece[0].name) or real(piece))
    now = time.time()
    monkeypatch.setattr(freshness, "finished", lambda _: now)  # a manifest has whole seconds only
    book.predict(book.new)
    assert not hashed
    content, status = path.read_bytes(), path.stat()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    try:
        with pytest.raises(InputError, match="is stale"):
            book.predict(book.new)
    finally:
        path.write_bytes(content)


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_other_models_from_a_file_without_names_and_with_unused_markers(tmp_path, seed):
    case = random_case(seed)
    case.config |= {"solver": {"tolerance": 1e-12}, "reliability": False}
    case.pedigree.append({"animal": "calf", "sire": "A0", "dam": "A1", "birth_year": 2010})
    file, _ = write_genotyped(case, tmp_path, [*(f"A{k}" for k in range(30) if k % 4 != 2), "calf"], frequencies=0.4)
    lines = [f"{line[:9]}0{line[9:]}" for line in (tmp_path / "chips.txt").read_text().splitlines(keepends=True)]
    for name, own in {"all": lines, "chips": lines[:-1], "calf": lines[-1:]}.items():
        (tmp_path / f"{name}.txt").write_text("".join(own))
    earlier, whole = Evaluation(file), Evaluation(file, tmp_path / "whole", {"genotypes.file": "all.txt"})
    earlier.run()
    whole.run()
    earlier.predict(tmp_path / "calf.txt")
    found = earlier.table("predict/m/ebv").drop_columns(["source", "unlike_reference"])
    expected = by_animal(whole.table("export/m/ebv").select(found.column_names))["calf"]
    assert found.to_pylist() == [pytest.approx(expected, abs=1e-6)]


def test_calves_get_their_classes_base_and_the_indexes(rrtdm, tmp_path):
    """A calf whose parents are both genotyped, and that has no records, gets what a whole run gives it."""
    index = {"merit": {"weights": {VALUE: 1, "milk_persistency": 100}}}
    herdbook = Herdbook(rrtdm, tmp_path, export={"indexes": index})
    calves, keys = herdbook.with_genotyped_parents(), {"models.milk.base": {"years_before": [4, 8], "by": "kind"}}
    kinds = {animal: "HOL" if int(animal[-1]) % 3 else "JER" for animal in herdbook.lines}
    heir = next(one for one in calves if kinds[herdbook.lines[one]["sire"]] == kinds[herdbook.lines[one]["dam"]])
    kinds[heir] = kinds[herdbook.lines[heir]["sire"]]
    for name in ("pedigree", "earlier", "calves"):
        table = pq.read_table(tmp_path / f"{name}.parquet")
        cells = [None if (name, one) == ("calves", heir) else kinds[one] for one in table["animal"].to_pylist()]
        pq.write_table(table.append_column("kind", [cells]), tmp_path / f"{name}.parquet")
    herdbook.earlier = Evaluation(herdbook.file, settings=keys)
    whole = Evaluation(
        herdbook.file, tmp_path / "whole", keys | {"genotypes.file": "all.bed", "pedigree.file": "pedigree.parquet"}
    )
    for evaluation in (herdbook.earlier, whole):
        evaluation.run()
    found, wanted = herdbook.predict(herdbook.new), by_animal(whole.table("export/milk/ebv"))
    listed = by_animal(herdbook.earlier.table("predict/lists/calves"))
    assert {found[calf]["base"] for calf in calves} == {"HOL", "JER"} and "has a base" not in herdbook.warnings
    for calf in calves:
        assert (found[calf]["base"], found[calf][VALUE]) == (kinds[calf], pytest.approx(wanted[calf][VALUE], abs=1))
        assert listed[calf]["merit"] == pytest.approx(wanted[calf]["merit_milk"], abs=1)
        assert listed[calf]["merit_rbv"] == pytest.approx(wanted[calf]["merit_milk_rbv"], abs=0.1)
        assert listed[calf]["merit_rel"] == pytest.approx(found[calf]["merit_milk_rel"])
    ranked = [line.partition(",")[0] for line in (tmp_path / "results/predict/lists/calves.csv").read_text().split()]
    assert ranked[1:] == sorted(listed, key=lambda calf: -listed[calf]["merit"])


def test_an_unknown_parent_is_in_the_group_of_its_calfs_class(rrtdm, tmp_path):
    herdbook, keys = Herdbook(rrtdm, tmp_path), {"pedigree.groups": {"by": ["kind"]}, "reliability": False}
    table = pq.read_table(tmp_path / "earlier.parquet")
    kinds = ["HOL" if int(animal[-1]) % 3 else "JER" for animal in table["animal"].to_pylist()]
    pq.write_table(table.append_column("kind", [kinds]), tmp_path / "earlier.parquet")
    herdbook.earlier, calf, found = Evaluation(herdbook.file, settings=keys), herdbook.calves[0], {}
    herdbook.earlier.run()
    chip = herdbook.write("one", {calf: herdbook.calls[calf]})
    for kind in ("HOL", "JER", "RED"):
        (tmp_path / "lines.csv").write_text(f"animal,sire,dam,kind\n{calf},{herdbook.lines[calf]['sire']},,{kind}\n")
        found[kind] = herdbook.predict(chip, "lines.csv")[calf][VALUE]
        assert ("has no group RED" in herdbook.warnings) == (kind == "RED")
    job = Job(load_config(herdbook.file), tmp_path / "results", "milk")
    keys, solved = read_coefficients(job.folder("solve") / POLYGENIC, job.structure)
    parts = dict(zip(keys["group"].to_pylist(), solved @ value_weights(job, [VALUE])[0], strict=True))
    for group, kind in enumerate(("HOL", "JER")):
        assert found[kind] - found["RED"] == pytest.approx(parts[group] / 2) != 0
