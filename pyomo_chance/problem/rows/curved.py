"""Scenario rows that are nonlinear in x."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Matrix, entry_rows, widened
from pyomo_chance.expressions.derivatives import values_and_jacobian
from pyomo_chance.expressions.intervals import intervals
from pyomo_chance.expressions.tree import Node, weighted_sum
from pyomo_chance.problem.rows.nonlinear import ExpressionRows, NonlinearRows, pattern_of
from pyomo_chance.problem.rows.scenario import ScenarioRows


class CurvedRows(ScenarioRows):
    @property
    @abstractmethod
    def nodes(self) -> tuple[Node, ...]:
        """Every expression in which a variable stands."""

    @abstractmethod
    def at_pairs(self, x: Floats, scenarios: Ints, rows: Ints) -> tuple[Floats, Matrix]:
        """The pairs' values and Jacobian."""

    @abstractmethod
    def columns_of(self, scenario: int, row: int) -> list[int]: ...

    @abstractmethod
    def expression(self, scenario: int, row: int) -> Node:
        """With the scenario's data put in."""

    @abstractmethod
    def maxima(self, lower: Floats, upper: Floats) -> Floats:
        """Upper bounds on values(x) over a box."""

    def tangents(self, x: Floats, scenarios: Ints, rows: Ints) -> tuple[Matrix, Floats]:
        values, jacobian = self.at_pairs(x, scenarios, rows)
        return jacobian, values - jacobian @ x


@dataclass(eq=False)
class ListedRows(CurvedRows):
    """An expression for each scenario and row, as a scenario-indexed constraint gives them."""

    listed: tuple[Node, ...]
    count: int
    width: int

    def __post_init__(self) -> None:
        self.height = len(self.listed) // self.count
        total = len(self.listed)
        self._all = ExpressionRows(self.listed, np.full(total, -np.inf), np.zeros(total))

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self.listed

    @property
    def nonzeros(self) -> int:
        return sum(map(len, self._all.tape.columns))

    def values(self, x: Floats) -> Floats:
        values = self._all.tape.forward(x, {})
        return np.array([values[node] for node in self.listed], float).reshape(self.count, -1)

    def gradient(self, x: Floats, weights: Floats) -> Floats:
        scenarios, rows = np.nonzero(weights)
        return weights[scenarios, rows] @ self.at_pairs(x, scenarios, rows)[1]

    def at_pairs(self, x: Floats, scenarios: Ints, rows: Ints) -> tuple[Floats, Matrix]:
        return values_and_jacobian(list(map(self.expression, scenarios, rows)), x)

    def columns_of(self, scenario: int, row: int) -> list[int]:
        return self._all.tape.columns[scenario * self.height + row]

    def expression(self, scenario: int, row: int) -> Node:
        return self.listed[scenario * self.height + row]

    def take(self, scenarios: Ints) -> "ListedRows":
        listed = tuple(self.expression(s, row) for s in scenarios for row in range(self.height))
        return ListedRows(listed, len(scenarios), self.width)

    def sizes(self, x: Floats, scenarios: Ints, rows: Ints) -> Floats:
        return self._all.values_and_sizes(x)[1][scenarios * self.height + rows]

    def maxima(self, lower: Floats, upper: Floats) -> Floats:
        ranges = intervals(self.listed, lower, upper, {})
        return np.array([ranges[node][1] for node in self.listed], float).reshape(self.count, -1)

    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        return self._all.is_convex(lower, upper)


class PairRows(NonlinearRows):
    """g(x, scenario)[row] <= allowance @ x for some pairs, as rows of a program."""

    def __init__(self, source: CurvedRows, scenarios: Ints, rows: Ints, allowance: Matrix) -> None:
        self._source, self._pairs, self._allowance = source, (scenarios, rows), allowance
        self.lower, self.upper = np.full(len(rows), -np.inf), np.zeros(len(rows))

    def evaluate(self, x: Floats) -> tuple[Floats, Matrix]:
        values, jacobian = self._source.at_pairs(x[: self._source.width], *self._pairs)
        allowance = widened(self._allowance, len(x))
        return values - allowance @ x, widened(jacobian, len(x)) - allowance

    def pattern(self, width: int) -> tuple[Ints, Ints]:
        rows, columns = pattern_of(list(map(self._source.columns_of, *self._pairs)))
        allowance = self._allowance
        return np.append(rows, entry_rows(allowance)), np.append(columns, allowance.indices)

    @cached_property
    def _expressions(self) -> tuple[Node, ...]:
        allowance, made = self._allowance, []
        for k, own in enumerate(map(self._source.expression, *self._pairs)):
            span = slice(allowance.indptr[k], allowance.indptr[k + 1])
            extra = [Node("variable", value=column) for column in allowance.indices[span].tolist()]
            made.append(weighted_sum([own, *extra], [1.0, *-allowance.data[span]]))
        return tuple(made)

    @property
    def expressions(self) -> tuple[Node, ...]:
        return self._expressions

    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        return self._source.is_convex(lower[: self._source.width], upper[: self._source.width])
