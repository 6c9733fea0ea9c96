"""The parameter file as a whole."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from rrtdm_cli.model.schema.consistency import model_faults
from rrtdm_cli.model.schema.estimate import Estimate
from rrtdm_cli.model.schema.genotypes import GenotypeSource
from rrtdm_cli.model.schema.inputs import PedigreeSource, Records
from rrtdm_cli.model.schema.models import Model
from rrtdm_cli.model.schema.proofs import Deregression, Reliability, YieldDeviations
from rrtdm_cli.model.schema.publication import Export
from rrtdm_cli.model.schema.section import Name, Section
from rrtdm_cli.model.schema.solver import Solver
from rrtdm_cli.model.schema.validation import Validation
from rrtdm_cli.model.structure import Structure


class Time(Section):
    column: str = "dim"
    range: tuple[float, float]

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.range[0] >= self.range[1]:
            raise ValueError("`range` must run from an earlier time to a later one")
        return self


class Config(Section):
    version: Annotated[int, Field(ge=1, le=1)] = 1
    title: str | None = None  # of the report
    output: str = "results"
    records: Records | None = None
    pedigree: PedigreeSource
    genotypes: GenotypeSource | None = None
    time: Time | None = None
    parities: Annotated[int, Field(ge=1, le=100)] | None = None
    later_parities: Literal["reject", "last"] = "reject"
    models: dict[Name, Model] = Field(default_factory=dict)
    solver: Solver = Solver()
    reliability: Reliability = Reliability()
    dyd: YieldDeviations = YieldDeviations()
    deregress: dict[Name, Deregression] = Field(default_factory=dict)
    export: Export = Export()
    validation: Validation = Validation()
    estimate: Estimate = Estimate()
    placeholder_variances: bool = False  # whether to warn of those that `init` wrote

    _file: Path = PrivateAttr(default=Path("evaluation.yaml"))

    @model_validator(mode="after")
    def _check_across_keys(self) -> Self:
        if self.models and self.records is None:
            raise ValueError("models: a model needs records; add `records: {file: ...}`")
        for name, model in self.models.items():
            for fault in model_faults(model, self.parities, self.time.range if self.time else None):
                raise ValueError(f"models.{name}.{fault}")
            if self.is_genomic(name) and self.pedigree.groups and self.pedigree.groups.variance == "fixed":
                raise ValueError(
                    "pedigree.groups.variance: fixed groups have no relationships to blend the genotypes with; "
                    "give them a variance, such as 1"
                )
            if self.is_genomic(name) and "marker_effects" in model.effects:
                raise ValueError(
                    f"models.{name}.effects.marker_effects: this names the markers' table; rename the effect"
                )
            if model.foreign and (cause := self._foreign_fault(model)):
                raise ValueError(f"models.{name}.foreign: {cause}")
        for name, entry in self.deregress.items():
            if entry.file is None and name not in self.models:
                raise ValueError(f"deregress.{name}: there is no such model; name it after one, or give it `proofs`")
        for fault in self.export.faults(list(self.models)):
            raise ValueError(fault)
        if self.export.yields and not any(model.uses_time for model in self.models.values()):
            raise ValueError("export.yields: no model has curves over time to predict from; remove this key")
        return self

    def _foreign_fault(self, model: Model) -> str | None:
        if not model.effects_of("genetic"):
            return "the model has no breeding values to blend them with; give it a genetic effect"
        if self.solver.method != "pcg":
            return f"`{self.solver.method}` cannot take foreign proofs; set `solver.method` to `pcg`"
        return "BLUPF90's files cannot hold foreign proofs; turn `export.blupf90` off" if self.export.blupf90 else None

    @property
    def file(self) -> Path:
        """The parameter file itself, for messages."""
        return self._file

    def path(self, name: str) -> Path:
        """A path of the parameter file, which is relative to it."""
        return self._file.parent / name

    def is_genomic(self, name: str | None) -> bool:
        model = self.models.get(str(name))
        return bool(self.genotypes and model and model.genomic and model.effects_of("genetic"))

    def structure(self, name: str) -> Structure:
        return Structure(self.models[name], self.parities or 1, self.time.range if self.time else None)
