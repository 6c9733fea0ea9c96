"""Faults that lie between the keys of a model. Each is `key: cause; cure`."""

import difflib
from collections.abc import Iterable, Iterator

from rrtdm_cli.model.schema.bases import AliSchaeffer, Spline
from rrtdm_cli.model.schema.expressions import Expression
from rrtdm_cli.model.schema.models import Model
from rrtdm_cli.model.structure import Structure

# An animal's blocks live on a thread's stack. The Canadian model, the largest in routine use, has 60.
MOST_COEFFICIENTS = 200

TimeRange = tuple[float, float] | None

_ADD_TIME = "add `time: {column: dim, range: [5, 305]}` with your column and range"


def model_faults(model: Model, parities: int | None, time_range: TimeRange) -> Iterator[str]:
    """Lazy, since a later check may rely on an earlier one having passed."""
    yield from _effect_faults(model, parities, time_range)
    yield from _covariance_faults(model)
    yield from _size_faults(Structure(model, parities or 1, time_range))
    yield from _expression_faults(model, parities, time_range)
    if model.residual.breaks and not time_range:
        yield f"residual.breaks: these are times, and the file has no `time`; {_ADD_TIME}"
    if isinstance(model.residual.variances, dict) and not parities:
        yield "residual: variances are given by parity, and the file has no `parities`; add it, as in `parities: 3`"
    for trait in model.weights:
        if trait not in model.traits:
            yield f"weights.{trait}: {_not_among(trait, model.traits, 'traits')}"
    if (name := model.contemporary_group) and name not in (choices := model.effects_of("fixed", "random")):
        yield f"contemporary_group: {_not_among(name, choices, 'fixed and random effects')}"
    if model.herd_variance and not model.contemporary_effect:
        yield "herd_variance: variances are within contemporary groups; add a fixed effect or `contemporary_group`"
    if model.herd_variance and model.traits_of(group := str(model.contemporary_effect)) != model.traits:
        yield (
            f"herd_variance: variances are within contemporary groups, and effect {group!r} lacks some traits; "
            "name one that has them all in `contemporary_group`"
        )
    if model.herd_variance and "herd_variance" in model.effects:
        yield "effects.herd_variance: this names the table of scales; rename the effect"
    if model.herd_variance and (taken := {"trait", "scale", "records", "degrees"} & set(model.herd_variance.by)):
        yield f"herd_variance.by: `{min(taken)}` is a column of the table of scales; rename yours in `records.columns`"
    yield from _lactation_faults(model, parities, time_range)


def _lactation_faults(model: Model, parities: int | None, time_range: TimeRange) -> Iterator[str]:
    if (keys := model.lactation_records) is None:
        return
    if keys.trait not in model.traits:
        yield f"lactation_records.trait: {_not_among(keys.trait, model.traits, 'traits')}"
    if not time_range or not time_range[0] <= keys.sum[0] <= keys.sum[1] <= time_range[1]:
        yield "lactation_records.sum: give the first and the last day, both within `time.range`"
    if isinstance(keys.residual, dict) and sorted(keys.residual) != list(range(1, (parities or 1) + 1)):
        yield "lactation_records.residual: give one variance, or one for each parity"
    if keys.survival:
        yield "lactation_records.survival: this goes under `records`; remove it"
    for name, effect in model.effects_of("random", "genetic").items():
        if effect.covariates and keys.trait in model.traits_of(name):
            yield f"lactation_records: the covariates of effect {name!r} cannot be summed over days; remove one of them"


def _not_among(name: str, choices: Iterable[str], what: str) -> str:
    names = list(choices)
    nearest = difflib.get_close_matches(name, names, n=1)
    cure = f"did you mean {nearest[0]!r}?" if nearest else f"they are: {', '.join(names) or 'none'}"
    return f"{name!r} is not among the model's {what}; {cure}"


def _effect_faults(model: Model, parities: int | None, time_range: TimeRange) -> Iterator[str]:
    for name, effect in model.effects.items():
        for trait in effect.traits or []:
            if trait not in model.traits:
                yield f"effects.{name}.traits: {_not_among(trait, model.traits, 'traits')}"
        if effect.traits and effect.traits != (ordered := sorted(effect.traits, key=model.traits.index)):
            yield (
                f"effects.{name}.traits: matrices and tables follow the order of the model's traits; "
                f"write [{', '.join(ordered)}], and order any covariance matrix so"
            )
        if effect.per_parity and not parities:
            yield f"effects.{name}.per_parity: the file has no `parities`; add it, as in `parities: 3`"
        if not effect.is_curve:
            continue
        if not time_range:
            yield f"effects.{name}.basis: a curve runs over time, and the file has no `time`; {_ADD_TIME}"
            return
        first, last = time_range
        if isinstance(effect.basis, AliSchaeffer) and first <= 0:
            yield f"effects.{name}.basis: this basis takes the logarithm of time; start `time.range` above 0"
        if isinstance(effect.basis, Spline) and (effect.basis.knots[0] > first or effect.basis.knots[-1] < last):
            yield (
                f"effects.{name}.basis.knots: the knots do not cover `time.range`; "
                f"start them at {first:g} or before, and end them at {last:g} or after"
            )


def _covariance_faults(model: Model) -> Iterator[str]:
    random = model.effects_of("random", "genetic")
    seen: set[str] = set()
    for key, names in model.correlated.items():
        for name in names:
            if name not in random:
                yield f"covariances.{key}: {_not_among(name, random, 'random and genetic effects')}"
            if name in seen:
                yield f"covariances.{key}: {name!r} has a covariance already; give each effect under one key"
            seen.add(name)
        if len({(random[name].type, len(random[name].by)) for name in names}) > 1:
            yield (
                f"covariances.{key}: correlated effects must be of one type, with as many `by` columns each; "
                "give these a key each"
            )
    for name in random:
        if name not in seen:
            yield f"covariances: effect {name!r} has no covariance; add `{name}:` with a number, rows or a file"
    for key in model.rank:
        if key not in model.covariances:
            yield f"rank.{key}: {_not_among(key, model.covariances, 'covariances')}"


def _size_faults(structure: Structure) -> Iterator[str]:
    for names in (structure.genetic, structure.absorbed, *structure.level_sets):
        if (size := structure.size(*names)) > MOST_COEFFICIENTS:
            yield (
                f"effects.{names[0]}: {size} coefficients a level are more than the limit of {MOST_COEFFICIENTS}; "
                "use fewer traits, parities or terms"
            )
    for name, effect in structure.model.effects.items():
        columns = [*effect.by, *structure.coefficient_names(name)]
        if len(set(columns)) < len(columns):
            yield f"effects.{name}.by: a trait cannot be a level of its own effect; take it out of `by`"


def _expression_faults(model: Model, parities: int | None, time_range: TimeRange) -> Iterator[str]:
    curves = [effect for effect in model.effects_of("genetic").values() if effect.is_curve]
    for name, expression in model.expressions.items():
        if expression.index:
            continue
        if not curves or not time_range:
            yield f"expressions.{name}: no genetic effect is a curve over time; give one a `basis`, or remove this"
            return
        for day in expression.days:
            if not time_range[0] <= day <= time_range[1]:
                yield f"expressions.{name}: {day:g} is outside `time.range`, where curves mean nothing; stay within it"
        for trait in expression.traits or []:
            if trait not in model.traits:
                yield f"expressions.{name}.traits: {_not_among(trait, model.traits, 'traits')}"
            if not any(trait in (effect.traits or model.traits) for effect in curves):
                yield f"expressions.{name}.traits: no genetic curve has {trait!r}; give it one, or remove it"
        if expression.maturity and not ((parities or 1) > 1 and any(effect.per_parity for effect in curves)):
            yield f"expressions.{name}.maturity: this compares parities; give two or more a `per_parity` genetic curve"
        if not expression.is_linear:
            structure = Structure(model, parities or 1, time_range)
            yield from (f"expressions.{name}{fault}" for fault in _nonlinear_faults(structure, expression, time_range))
        if (weights := expression.parity_weights) is None:
            continue
        if not any(effect.per_parity for effect in curves):
            yield f"expressions.{name}.parity_weights: no genetic curve is `per_parity`; remove the weights"
        if len(weights) != parities:
            yield f"expressions.{name}.parity_weights: {len(weights)} weights for {parities} parities; give one each"


def _nonlinear_faults(structure: Structure, expression: Expression, time_range: tuple[float, float]) -> Iterator[str]:
    trait, *others = expression.traits or structure.model.traits
    if others:
        yield ": its `means` are of one trait; name it, as in `traits: [milk]`"
    if (curve := structure.own_curve(trait)) is None:
        yield f": this needs a genetic curve `by: animal` of {trait}; add one, or remove this"
        return
    parities = list(range(1, structure.parities_of(curve) + 1))
    if expression.means_by_parity and sorted(expression.means_by_parity) != parities:
        yield f".means: give one curve, or one for each of the genetic curve's parities, 1 to {parities[-1]}"
    if expression.parity_weights and len(expression.parity_weights) != len(parities):
        yield ".parity_weights: the animal's own genetic curve has other parities; give one weight each"
    for times in map(expression.mean_curve, parities):
        if min(times) < time_range[0] or max(times) > time_range[1]:
            yield ".means: a time is outside `time.range`, where curves mean nothing; stay within it"
        if not all(min(times) <= day <= max(times) for day in expression.days):
            yield ".means: they do not cover both days of the ratio; give a mean for each"
