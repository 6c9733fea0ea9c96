"""The commands of `rrtdm covfun` that read one matrix from a file. Each returns the text to print."""

from pathlib import Path

import numpy as np
from pydantic import TypeAdapter, ValidationError

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.bases import curve_values
from rrtdm_cli.model.matrices import NoteBending, describe_bending, is_definite, matrix_of_text, size_of_text
from rrtdm_cli.model.parameter_file.document import parse
from rrtdm_cli.model.schema.bases import AliSchaeffer, Basis, Covariates, Curve, Legendre, Spline
from rrtdm_cli.progress import log
from rrtdm_cli.reader.text import read_text
from rrtdm_cli.variance import covariance_functions as functions

Range = tuple[float, float]

_GRID = 1001


def orders(file: Path, times: list[float], animals: int | None, draws: int, seed: int) -> str:
    """The eigenvalues are on Schaeffer's scale, the orthonormal one; nothing else depends on a scale."""
    covariances, span = _between_ages(file, times), (min(times), max(times))
    if animals is not None and animals <= len(times):
        raise InputError(f"--animals: {animals} animals cannot give a matrix of {len(times)} ages; give their number")
    basis = _values(Legendre(type="legendre", terms=len(times), scaling="orthonormal"), times, span, "--times")
    _require_full_rank(basis, "--times")
    eigenvalues = np.linalg.eigvalsh(functions.fit_coefficients(covariances, basis))[::-1]
    lines = ["terms,ss_r,probability,eigenvalue,share"]
    for terms, eigenvalue in enumerate(eigenvalues, 1):
        own, probability = basis[:, :terms], ""
        lack = functions.lack_of_fit(
            covariances, functions.transformed(functions.fit_coefficients(covariances, own), own)
        )
        if animals is not None and terms < len(times):
            probability = f"{functions.smaller_lack_of_fit(covariances, own, animals, draws, seed):.4f}"
        lines.append(f"{terms},{lack:.7f},{probability},{eigenvalue:.7g},{eigenvalue / eigenvalues.sum():.4f}")
    return "\n".join(lines)


def fit(file: Path, times: list[float], basis: str | None, span: Range | None) -> str:
    covariances = _between_ages(file, times)
    curve = _curve(basis, "--basis") if basis else Legendre(type="legendre", terms=len(times))
    span = span or (min(times), max(times))
    values = _values(curve, times, span, "--times")
    _require_full_rank(values, "--basis")
    coefficients = functions.fit_coefficients(covariances, values)
    log.info("ss_r is %.7f", functions.lack_of_fit(covariances, functions.transformed(coefficients, values)))
    return _text(coefficients, _title(curve, span))


def predict(file: Path, basis: str, span: Range, times: list[float]) -> str:
    curve = _curve(basis, "--basis")
    matrix, values = _of_curves(file, curve), _values(curve, times, span, "--at")
    predicted = functions.transformed(matrix, np.kron(np.eye(len(matrix) // curve.terms), values))
    return _text(predicted, f"Covariances between the times {', '.join(f'{time:g}' for time in times)}")


def bend(file: Path) -> str:
    notes, text = [], read_text(file)
    matrix = _read(
        file, size_of_text(text), bending=lambda _, before, after: notes.append(describe_bending(before, after))
    )
    log.info("%s: %s", file, notes[0] if notes else "positive definite already, so it is unchanged")
    return _text(matrix, "Bent" if notes else "Unchanged")


def convert(file: Path, basis: str, span: Range, to_basis: str | None, to_span: Range | None, extrapolate: bool) -> str:
    old, new, to_span = _curve(basis, "--basis"), _curve(to_basis or basis, "--to-basis"), to_span or span
    if not extrapolate and (to_span[0] < span[0] or to_span[1] > span[1]):
        raise InputError(
            f"--to-range: reaches beyond {span[0]:g} to {span[1]:g}, where the matrix says nothing; "
            "stay within that, or accept the guess with --extrapolate"
        )
    times = np.linspace(*to_span, _GRID).tolist()
    values = _values(new, times, to_span, "--to-range")
    _require_full_rank(values, "--to-basis")
    matrix, lost = functions.convert(_of_curves(file, old), _values(old, times, span, None), values)
    if lost < 1e-12:
        log.info("the conversion is exact")
    else:
        log.warning("the new basis cannot follow the old curves wholly: %.3g%% of their variance is lost", 100 * lost)
    if new.terms > old.terms or not is_definite(matrix):
        log.warning("the new matrix is singular; give the model a `rank` for it, or use `rrtdm covfun bend`")
    return _text(matrix, _title(new, to_span))


def _read(file: Path, size: int, semidefinite: bool = False, bending: NoteBending | str = "") -> np.ndarray:
    if size == 0:
        raise InputError(f"{file}: holds no numbers; give the matrix, a row on each line")
    return matrix_of_text(read_text(file), size, str(file), semidefinite, bending)


def _between_ages(file: Path, times: list[float]) -> np.ndarray:
    if len(set(times)) < max(len(times), 2) or len(times) > 50:
        raise InputError("--times: give from 2 to 50 different times, one for each row of the matrix")
    if (rows := size_of_text(read_text(file))) != len(times):
        raise InputError(f"{file}: has {rows} rows for {len(times)} times; give --times one for each row")
    return _read(file, rows, bending="use `rrtdm covfun bend` first")


def _of_curves(file: Path, curve: Curve) -> np.ndarray:
    if (rows := size_of_text(read_text(file))) % curve.terms:
        raise InputError(f"{file}: has {rows} rows, which are not whole curves of {curve.terms} terms; check --basis")
    matrix = _read(file, rows, semidefinite=True)
    if (values := np.linalg.eigvalsh(matrix))[0] < -1e-9 * values[-1]:
        raise InputError(
            f"{file}: has an eigenvalue of {values[0]:.3g}; look for a misprint, or use `rrtdm covfun bend`"
        )
    return matrix


def _curve(text: str, option: str) -> Curve:
    cure = "write it as in the parameter file, such as '{type: legendre, terms: 3}'"
    try:
        curve: Curve | Covariates = TypeAdapter(Basis).validate_python(parse(text, option, numbered=False).tree)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{option}: {'.'.join(map(str, fault['loc'][1:])) or text}: {fault['msg']}; {cure}") from None
    if isinstance(curve, Covariates):
        raise InputError(f"{option}: `columns` is no function of time; {cure}")
    return curve


def _values(curve: Curve, times: list[float], span: Range, option: str | None) -> np.ndarray:
    """Times outside `span` are refused as a fault of `option`, if there is one."""
    if option and (outside := [time for time in times if not span[0] <= time <= span[1]]):
        raise InputError(
            f"{option}: {outside[0]:g} is outside {span[0]:g} to {span[1]:g}, "
            "where a covariance function means nothing; stay within that range"
        )
    if isinstance(curve, AliSchaeffer) and min(times) <= 0:
        raise InputError("the basis `ali_schaeffer` takes the logarithm of time; use times above 0")
    if isinstance(curve, Spline) and (min(times) < curve.knots[0] or max(times) > curve.knots[-1]):
        raise InputError(f"the spline's knots do not cover {min(times):g} to {max(times):g}; widen them")
    return curve_values(curve, np.array(times), span)


def _require_full_rank(values: np.ndarray, option: str) -> None:
    if not functions.has_full_rank(values):
        raise InputError(f"{option}: these times cannot tell {values.shape[1]} terms apart; use fewer terms")


def _title(curve: Curve, span: Range) -> str:
    keys = ", ".join(f"{key}: {value}" for key, value in curve.model_dump().items())
    return f"For the basis {{{keys}}} and the time range [{span[0]:g}, {span[1]:g}]"


def _text(matrix: np.ndarray, title: str) -> str:
    return "\n".join([f"# {title}", *(" ".join(f"{value:22.15g}" for value in row) for row in matrix)])
