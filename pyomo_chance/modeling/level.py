"""The level of a chance constraint: a probability to reach, or a risk not to exceed."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Any

import pyomo.environ as pyo

from pyomo_chance.distributions.labels import axis_labels
from pyomo_chance.errors import ChanceError


@dataclass(frozen=True)
class Level:
    keyword: str  # "probability" or "risk"
    given: Any  # a number or an expression in Params; before `at`, also a mapping or a rule

    @classmethod
    def of(cls, probability: Any, risk: Any) -> "Level":
        if (probability is None) == (risk is None):
            raise ChanceError(
                "ChanceConstraint takes exactly one of probability= and risk=, where "
                "risk = 1 - probability."
            )
        level = cls("probability", probability) if risk is None else cls("risk", risk)
        if isinstance(level.given, int | float | str):
            level.risk("ChanceConstraint")
        return level

    def at(self, name: str, block: Any, index: Any) -> "Level":
        given = self.given
        if isinstance(given, float):
            return self
        is_component = hasattr(given, "is_indexed")
        if given.is_indexed() if is_component else isinstance(given, Mapping) or axis_labels(given):
            try:
                given = given[index]
            except (KeyError, ValueError) as error:
                raise ChanceError(f"{name}: {self.keyword} has no entry for {index!r}.") from error
        elif callable(given) and not hasattr(given, "is_expression_type"):
            given = given(block, *as_arguments(index))
        return Level(self.keyword, given)

    @property
    def is_mutable(self) -> bool:
        return hasattr(self.given, "is_constant") and not self.given.is_constant()

    def risk(self, name: str) -> float:
        """Its current value."""
        value = self.given
        if hasattr(value, "is_fixed"):
            value = pyo.value(value, exception=False) if value.is_fixed() else None
        if isinstance(value, str | bool) or not hasattr(value, "__float__"):
            raise ChanceError(
                f"{name}: {self.keyword} must be a number, a Param with a value or a mapping by "
                f"index, not {str(self.given)!r}."
            )
        value = float(value)
        risk = value if self.keyword == "risk" else complement(value)
        if not 0 <= risk < 1:
            span = "[0, 1)" if self.keyword == "risk" else "(0, 1]"
            hint = f" For {value:g}%, write {value / 100:g}." if 1 < value <= 100 else ""
            raise ChanceError(f"{name}: {self.keyword} must lie in {span}, not {value:g}.{hint}")
        return risk


@lru_cache(maxsize=256)
def complement(probability: float) -> float:
    """In decimal, so that 0.95 gives 0.05 and not 0.050000000000000044."""
    return float(1 - Decimal(repr(float(probability))))


def as_arguments(index: Any) -> tuple[Any, ...]:
    """An index as Pyomo passes it to a rule."""
    return () if index is None else index if isinstance(index, tuple) else (index,)
