"""The library: one evaluation, and everything that the commands do with it. Heavy modules load when they are needed."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rrtdm_cli.errors import UNSUPPORTED_SYSTEM, InputError
from rrtdm_cli.progress import log

if TYPE_CHECKING:
    import pyarrow as pa

PathLike = str | os.PathLike[str]
Models = str | Sequence[str] | None  # None means all


class Evaluation:
    """A parameter file, as it is now, and its output folder.

    `settings` changes keys: `{"solver.max_rounds": 500}`, or as `--set` spells them, `["solver.max_rounds=500"]`.
    `threads` is one for each core by default. `warnings` holds those of the latest call.

    Nothing here prints, exits, or changes the process's signals or logging. Calls must not overlap in one process.
    """

    def __init__(
        self,
        file: PathLike,
        output: PathLike | None = None,
        settings: Mapping[str, Any] | Sequence[str] | None = None,
        threads: int | None = None,
    ) -> None:
        if sys.platform == "win32":
            raise InputError(UNSUPPORTED_SYSTEM)
        if threads is not None and threads < 1:
            raise InputError(f"threads: {threads} is too few; give 1 or more, or None for one for each core")
        from rrtdm_cli.model.parameter_file.loading import read_document, validated
        from rrtdm_cli.model.parameter_file.overrides import as_overrides

        self.file, self._threads = Path(file), threads
        with log.collecting() as self.warnings:
            self._document = read_document(self.file, as_overrides(settings or ()))
            self._config = validated(self._document)
        if self._config.export.indexes or self._config.export.rank_by:
            from rrtdm_cli.results.indexes import with_index_parts

            try:
                self._config = with_index_parts(self._config)
            except InputError as error:
                raise InputError(self._document.with_place(str(error))) from None
        self.output = self._config.path(self._config.output) if output is None else Path(output)

    def run(self, until: str | None = None, models: Models = None, force: bool = False) -> None:
        """Run each stage that is out of date, in order, up to `until`. `force` also redoes what is fresh."""
        with self._working():
            from rrtdm_cli.runner import pipeline

            pipeline.run(self._config, self.output, until, _names(models), force)

    def run_stage(self, stage: str, models: Models = None, force: bool = False) -> None:
        """Run one stage, if it is out of date. Those that it reads must be fresh."""
        with self._working():
            from rrtdm_cli.runner import pipeline

            pipeline.run_stage(self._config, self.output, stage, _names(models), force)

    def status(self, models: Models = None) -> dict[str, dict[str, str]]:
        """By folder, its `state` (fresh, stale, missing or unused) and `why`."""
        with self._working():
            from rrtdm_cli.runner import pipeline

            found = pipeline.statuses(self._config, self.output, _names(models))
            return {status.label: {"state": status.state, "why": status.why} for status in found}

    def table(self, name: str) -> "pa.Table":
        """A result table, by its path without the suffix, such as `export/milk/ebv`. A stale one is refused."""
        with self._working():
            from rrtdm_cli.tasks.result_tables import fresh_table

            return fresh_table(self._config, self.output, name)

    def manifest(self, folder: str) -> dict[str, Any]:
        """How a folder such as `solve/milk` was made, whether it is fresh or not."""
        with self._working():
            from rrtdm_cli.tasks.result_tables import stored_manifest

            return stored_manifest(self.output, folder)

    def explain(self, animal: str, models: Models = None) -> dict[str, dict[str, Any]]:
        """By model, why an animal has its values."""
        with self._working():
            from rrtdm_cli.tasks.explain import explain_animal

            return explain_animal(self._config, self.output, _names(models), animal)

    def estimate(self, models: Models = None, force: bool = False) -> None:
        """Estimate the covariances, after running the stages that this needs."""
        with self._working():
            from rrtdm_cli.runner import pipeline

            pipeline.estimate(self._config, self.output, _names(models), force)

    def validate(self, models: Models = None, force: bool = False) -> dict[str, list[dict[str, Any]]]:
        """By model, the rows of the validation's tests."""
        with self._working():
            from rrtdm_cli.runner import pipeline

            return pipeline.validate(self._config, self.output, _names(models), force)

    def report(self, previous: PathLike | None = None, top: int = 12, models: Models = None) -> Path:
        """Write the report, and return its path. `previous` is the last evaluation's output folder."""
        with self._working():
            from rrtdm_cli.tasks.report.assembly import write_report

            return write_report(self._config, self.output, _names(models), Path(previous) if previous else None, top)

    def update(self, new_records: PathLike, models: Models = None) -> None:
        """Solve the herds that have these new test days, between evaluations."""
        with self._working():
            from rrtdm_cli.tasks.update.herds import update_herds

            update_herds(self._config, self.output, _names(models), Path(new_records))

    def predict(
        self, genotypes: PathLike | Sequence[PathLike], pedigree: PathLike | None = None, models: Models = None
    ) -> None:
        """Give the calves in these files their values, between evaluations. `pedigree` has their parents."""
        files = [genotypes] if isinstance(genotypes, str | os.PathLike) else genotypes
        with self._working():
            from rrtdm_cli.tasks.predict.calves import predict_calves

            lines = None if pedigree is None else Path(pedigree)
            predict_calves(self._config, self.output, _names(models), [os.fspath(file) for file in files], lines)

    def curves(
        self, growth: bool | None = None, min_records: int | None = None, sample: int = 10_000, models: Models = None
    ) -> dict[str, list[dict[str, Any]]]:
        """By model, the functions that follow single animals' curves, the closest first."""
        with self._working():
            from rrtdm_cli.tasks.curves import compare_curves

            return compare_curves(self._config, self.output, _names(models), growth, min_records, sample)

    def _starting_covariances(self, models: Models, stages: int, heritability: float, repeatability: float) -> str:
        with self._working():
            from rrtdm_cli.tasks.starting_covariances import starting_text

            return starting_text(self._config, self.output, _names(models), stages, heritability, repeatability)

    @contextmanager
    def _working(self) -> Iterator[None]:
        from rrtdm_cli.kernels.thread_limits import using_threads

        try:
            with using_threads(self._threads), log.collecting() as self.warnings:
                yield
        except InputError as error:
            raise InputError(self._document.with_place(str(error))) from None


def _names(models: Models) -> list[str]:
    return [models] if isinstance(models, str) else list(models or ())
