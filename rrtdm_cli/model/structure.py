"""What a model's effects amount to: their coefficients, and which of them are solved together.

In memory every effect has coefficients for all the model's traits, with zeros for those that it lacks. Users' matrices
and tables have only its own.
"""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.model.schema.models import Model


@dataclass(frozen=True)
class Structure:
    model: Model
    parities: int
    time_range: tuple[float, float] | None

    @property
    def traits(self) -> int:
        return len(self.model.traits)

    def parities_of(self, effect: str) -> int:
        return self.parities if self.model.effects[effect].per_parity else 1

    def shape(self, effect: str) -> tuple[int, int, int]:
        """An effect's coefficients, in the order of users' matrices and tables: (traits, parities, terms)."""
        return self.traits, self.parities_of(effect), self.model.effects[effect].terms

    def size(self, *effects: str) -> int:
        return sum(traits * parities * terms for traits, parities, terms in map(self.shape, effects))

    def own_places(self, *effects: str) -> np.ndarray:
        """Among these effects' coefficients, one after another's, those of their own traits."""
        model = self.model
        return np.flatnonzero(
            [
                trait in model.traits_of(effect)
                for effect in effects
                for trait in model.traits
                for _ in range(self.size(effect) // self.traits)
            ]
        )

    def own_size(self, *effects: str) -> int:
        return len(self.own_places(*effects))

    def padded(self, effects: tuple[str, ...], own: np.ndarray, axis: int = -1) -> np.ndarray:
        """All coefficients along this axis, from those of the effects' own traits."""
        places, size = self.own_places(*effects), self.size(*effects)
        if len(places) == size:
            return own
        lacking = np.setdiff1d(np.arange(size), places)
        return np.insert(own, np.searchsorted(places, lacking), 0, axis)

    def coefficient_names(self, effect: str) -> list[str]:
        """Of its own traits."""
        keys = self.model.effects[effect]
        parities = [f"_p{parity + 1}" for parity in range(self.parities)] if keys.per_parity else [""]
        terms = [f"_c{term}" for term in range(keys.terms)] if keys.basis else [""]
        return [
            trait + parity + term for trait in self.model.traits_of(effect) for parity in parities for term in terms
        ]

    @property
    def genetic(self) -> tuple[str, ...]:
        return tuple(self.model.effects_of("genetic"))

    @property
    def absorbed(self) -> tuple[str, ...]:
        """The random effects that belong to the recorded animal alone, and so are eliminated cow by cow."""
        return tuple(name for names in self._random_sets() if self._all_by_animal(names) for name in names)

    @property
    def direct(self) -> tuple[str, ...]:
        """The genetic effects of the recorded animal itself."""
        return tuple(name for name in self.genetic if self._all_by_animal((name,)))

    @property
    def own_curves(self) -> tuple[str, ...]:
        """Those of `direct` that run over time."""
        return tuple(name for name in self.direct if self.model.effects[name].is_curve)

    def own_curve(self, trait: str) -> str | None:
        """The first of those that has this trait."""
        return next((name for name in self.own_curves if trait in self.model.traits_of(name)), None)

    @property
    def level_sets(self) -> list[tuple[str, ...]]:
        """The effects with levels of their own: each fixed one, and each set of correlated random ones."""
        fixed = [(name,) for name in self.model.effects_of("fixed")]
        return [*fixed, *(names for names in self._random_sets() if not self._all_by_animal(names))]

    @property
    def shared(self) -> tuple[str, ...]:
        """The effects whose levels the records of several animals can share."""
        return tuple(name for name in self.model.effects if name not in self.absorbed + self.direct)

    def _random_sets(self) -> list[tuple[str, ...]]:
        return [names for names in self.model.correlated.values() if self.model.effects[names[0]].type == "random"]

    def _all_by_animal(self, names: tuple[str, ...]) -> bool:
        return all(self.model.effects[name].by == ["animal"] for name in names)
