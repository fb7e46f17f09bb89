"""A finite table of outcomes."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_chance.distributions.labels import Layout, axis_labels, numbers, probability_vector
from pyomo_chance.distributions.laws import Distribution, ScenarioLaw
from pyomo_chance.errors import ChanceError

if TYPE_CHECKING:
    import pandas as pd


class Scenarios(Distribution):
    """Outcomes, a row each, equally likely unless `probabilities` says otherwise.

    `data` is a list or array of shape (N,), (N, size) or (N, *set sizes) in index order, a
    Series, or a DataFrame whose columns are matched to the index by label. It is copied.
    """

    def __init__(self, data: Any, probabilities: Any = None) -> None:
        if isinstance(data, Mapping):
            import pandas as pd

            data = pd.DataFrame({label: pd.Series(column) for label, column in data.items()})
        if np.isscalar(data) or not hasattr(data, "__len__"):
            raise ChanceError(
                f"Scenarios takes a list, an array or a table, not {data!r}. "
                "For a file, use Scenarios.read(path)."
            )
        self._values = numbers(data, "Scenarios")
        if self._values.ndim == 0 or self._values.size == 0:
            raise ChanceError("Scenarios is empty: it needs a list with at least one scenario.")
        self._values.flags.writeable = False
        axes = axis_labels(data)
        self._rows = axes[0] if axes else None
        self._columns = list(axes[1]) if axes[1:] else None
        self._header = axes[1] if axes[1:] else None
        if len(axes) == 1 and data.name is not None:
            self._header = data.to_frame().columns
        self._probabilities = probability_vector(
            probabilities, len(self._values), self._rows, "The probabilities of Scenarios"
        )

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Scenarios":
        """The table in a file, a row a scenario."""
        import pandas as pd

        table = pd.read_csv(path, float_precision="round_trip")
        if not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
            table = table.set_index(table.columns[0])
        return cls(table)

    def to_frame(self) -> "pd.DataFrame":
        """A copy of the data with its labels, a row a scenario. Unlabelled axes are numbered."""
        import pandas as pd

        columns = self._header
        if self._values.ndim > 2:
            columns = pd.MultiIndex.from_product([range(n) for n in self._values.shape[1:]])
        values = self._values.reshape(len(self), -1)
        rows, columns = (axis if axis is None else axis.copy() for axis in (self._rows, columns))
        return pd.DataFrame(values, index=rows, columns=columns, copy=True)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"Scenarios({len(self)} rows)"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scenarios":
        return self  # immutable, so that clones of a model share the data

    def _bind(self, layout: Layout) -> ScenarioLaw:
        values = self._values
        if self._columns is None:
            layout.require_shape(values.shape[1:], f"each of the {len(self)} scenarios")
        else:
            positions = layout.positions(self._columns, "the table of scenarios")
            if not np.array_equal(positions, np.arange(values.shape[1])):
                values = np.take(values, positions, axis=1)
        return ScenarioLaw(values.reshape(len(self), -1), self._probabilities, self._rows)
