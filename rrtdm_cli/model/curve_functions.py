"""The functions that `rrtdm curves` compares: Schaeffer's Table 4.1, and the bases of a parameter file."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from rrtdm_cli.model.bases import curve_values
from rrtdm_cli.model.schema.bases import Curve, Legendre, Spline


@dataclass(frozen=True)
class Function:
    name: str
    terms: Callable[[np.ndarray], np.ndarray]  # (times, terms)
    response: Literal["y", "ln y", "ln(y/t)", "1/y"] = "y"
    basis: str = ""  # as a parameter file spells it, if it can


_TERMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "1": np.ones_like,
    "t": np.positive,
    **{f"t^{power}": partial(lambda power, t: t**power, power) for power in range(2, 7)},
    "sqrt(t)": np.sqrt,  # printed as t⁵, for t to the power .5
    "1/t": np.reciprocal,
    "ln(t)": np.log,
    "ln(t)^2": lambda t: np.log(t) ** 2,
    "exp(-.05t)": lambda t: np.exp(-0.05 * t),
    "exp(-.055t)": lambda t: np.exp(-0.055 * t),
    "bell(t)/t": lambda t: np.exp(-0.5 * ((np.log10(t) - 1) / 0.6) ** 2) / t,
    "sin(.01t)t^2": lambda t: np.sin(0.01 * t) * t**2,
    "sin(.01t)t^3": lambda t: np.sin(0.01 * t) * t**3,
}

_TABLE: list[tuple[Literal["y", "ln y", "ln(y/t)", "1/y"], str]] = [
    ("ln(y/t)", "1 t"),
    ("ln y", "1 ln(t) t"),
    ("ln y", "1 ln(t) t sqrt(t)"),
    ("ln y", "1 ln(t) t t^2"),
    ("ln y", "1 1/t t t^2"),
    ("ln y", "1 ln(t) t sqrt(t) t^2"),
    ("1/y", "1 1/t t"),
    ("1/y", "1 1/t t t^2"),
    ("1/y", "1 1/t t t^2 t^3"),
    ("y", "1"),
    ("y", "1 t bell(t)/t"),
    ("y", "1 sqrt(t) ln(t)"),
    ("y", "1 t exp(-.05t)"),
    ("y", "1 sqrt(t) ln(t) t^4"),
    ("y", "1 t t^2 ln(t) ln(t)^2"),
    ("y", "1 t sin(.01t)t^2 sin(.01t)t^3 exp(-.055t)"),
    ("y", "1 t t^2 t^3 ln(t)"),
    ("y", "1 t t^2 t^3 t^4"),
    ("y", "1 t t^2 t^3 t^4 t^5 t^6"),
]
_AUTHORS = {2: " (Wood)", 13: " (Wilmink)", 15: " (Ali and Schaeffer)"}
_BASES = {13: "{type: wilmink}", 15: "{type: ali_schaeffer}"}


def lactation_functions() -> list[Function]:
    """They need times above 0."""

    def values(names: list[str], times: np.ndarray) -> np.ndarray:
        return np.column_stack([_TERMS[name](times) for name in names])

    return [
        Function(
            f"{number}{_AUTHORS.get(number, '')}: {response} ~ {' + '.join(terms.split())}",
            partial(values, terms.split()),
            response,
            _BASES.get(number, ""),
        )
        for number, (response, terms) in enumerate(_TABLE, 1)
    ]


def basis_functions(time_range: tuple[float, float]) -> list[Function]:
    """Legendre polynomials, and splines whose knots are closer early on, where curves bend most."""
    first, last = time_range

    def function(name: str, basis: Curve) -> Function:
        keys = ", ".join(f"{key}: {value}" for key, value in basis.model_dump(exclude_defaults=True).items())
        return Function(name, partial(curve_values, basis, time_range=time_range), basis=f"{{{keys}}}")

    functions = [function(f"Legendre, {terms} terms", Legendre(type="legendre", terms=terms)) for terms in range(2, 7)]
    for name, degree, count in [*(("linear", 1, count) for count in range(3, 7)), ("quadratic", 2, 3), ("cubic", 3, 3)]:
        inner = first + (last - first) * np.linspace(0, 1, count)[1:-1] ** 1.5
        knots = [first, *(np.round(inner) if last - first >= 30 else inner).tolist(), last]
        functions.append(function(f"{name} spline, {count} knots", Spline(type="spline", knots=knots, degree=degree)))
    return functions
