"""A distribution that is known by a function that draws from it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.distributions.labels import Layout
from pyomo_chance.distributions.laws import Distribution, SampledLaw
from pyomo_chance.distributions.scenarios import Scenarios
from pyomo_chance.errors import ChanceError


class Sampler(Distribution):
    """`function(rng, count)` returns `count` draws, in any form that Scenarios takes."""

    def __init__(self, function: Callable[[np.random.Generator, int], Any]) -> None:
        if not callable(function):
            raise ChanceError(f"Sampler takes a function(rng, count), not {function!r}.")
        self._function = function

    def __repr__(self) -> str:
        return "Sampler(...)"

    def _bind(self, layout: Layout) -> SampledLaw:
        return SampledLaw(partial(self._draw, layout))

    def _draw(self, layout: Layout, rng: np.random.Generator, count: int) -> Floats:
        draws = self._function(rng, count)
        try:
            values = Scenarios(draws)._bind(layout).values
        except ChanceError as error:
            raise ChanceError(f"The Sampler of {layout.name} gave bad draws. {error}") from error
        if len(values) != count:
            raise ChanceError(
                f"The Sampler of {layout.name} was asked for {count} draws and gave "
                f"{len(values)}. It must return an array of shape (count, ...)."
            )
        return values
