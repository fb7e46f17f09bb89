"""What a registered solver is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_chance.problem.needs import Need
from pyomo_chance.run.options import Option
from pyomo_chance.run.state import Run, Stop


@dataclass(frozen=True)
class Method:
    """A solver that is registered by name."""

    name: str
    summary: str
    solve: Callable[[Run], Stop]
    needs: tuple[Need, ...]
    options: Mapping[str, Option] = field(default_factory=dict)
    # The draws that replace a distribution by default; None if it takes distributions as they are.
    samples: int | None = None

    @property
    def defaults(self) -> dict[str, Any]:
        return {name: option.default for name, option in self.options.items()}
