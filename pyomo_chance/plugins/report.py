"""results.chance, and the log under tee=True."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pyomo_chance.analysis.evaluate import probability_table
from pyomo_chance.problem.formulas import Estimate

_HISTORY_COLUMNS = ["time", "step", "incumbent", "bound", "gap"]


@dataclass(repr=False)
class ChanceResults:
    """What a ccp solver found. Values are in the model's sense, and None where there is none."""

    method: str
    termination: str
    objective: float | None
    bound: float | None
    gap: float | None
    time: float
    notes: list[str]  # what was chosen, and why
    samples: int | None  # the draws that stood in for a distribution
    sample_bound: float | None  # valid for that sample, and not for the distribution
    _estimates: list[tuple[str, float, Estimate]]
    _sample_probabilities: dict[str, float]
    _history: list[dict[str, Any]]
    _confidence: float = 0.95
    _details: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def probabilities(self) -> Any:
        """As evaluate's table. For a sampled constraint it holds the probability by formula or
        on fresh draws, and `in_sample` that on the solver's own."""
        table = probability_table(self._estimates, self._confidence)
        if self._sample_probabilities:
            table["in_sample"] = table.index.map(self._sample_probabilities)
        return table

    @cached_property
    def history(self) -> Any:
        """A row an iteration."""
        import pandas as pd

        return pd.DataFrame(self._history, columns=None if self._history else _HISTORY_COLUMNS)

    def __getattr__(self, name: str) -> Any:
        details = self.__dict__.get("_details", {})
        if name not in details:
            raise AttributeError(f"results.chance has no {name!r}")
        if callable(details[name]):
            details[name] = details[name]()
        return details[name]

    def __repr__(self) -> str:
        figures = {
            "objective": self.objective,
            "bound": self.bound,
            "sample bound": self.sample_bound,
        }
        lines = [f"{self.method}: {self.termination} after {self.time:.3g} s", *self.notes]
        lines += [f"{name}: {value:.8g}" for name, value in figures.items() if value is not None]
        if self.gap is not None:
            lines.append(f"gap: {self.gap:.3%}")
        if self._estimates:
            lines.append(self.probabilities.to_string(max_rows=20))
        return "\n".join(lines)


class Printer:
    """Prints a run's notes, and a line for each entry of its history."""

    def __init__(self) -> None:
        self._has_header = False

    def __call__(self, entry: Mapping[str, Any] | str) -> None:
        if isinstance(entry, str):
            print(entry, flush=True)
            return
        if not self._has_header:
            self._has_header = True
            print(f"{'time':>8}  {'step':<12}{'incumbent':>15}{'bound':>15}{'gap':>10}")
        incumbent, bound = (_figure(entry[name], ".8g") for name in ("incumbent", "bound"))
        extras = "".join(
            f"  {name}={format(value, '.6g') if isinstance(value, float) else value}"
            for name, value in entry.items()
            if name not in _HISTORY_COLUMNS
        )
        start = f"{entry['time']:8.2f}  {entry['step']:<12}{incumbent:>15}{bound:>15}"
        print(f"{start}{_figure(entry['gap'], '.3%'):>10}{extras}", flush=True)


def _figure(value: float, spec: str) -> str:
    return format(value, spec) if math.isfinite(value) else "-"
