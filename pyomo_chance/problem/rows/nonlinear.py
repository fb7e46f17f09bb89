"""The nonlinear rows of a program."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Matrix, widened
from pyomo_chance.errors import ChanceError
from pyomo_chance.expressions.curvature import curvatures
from pyomo_chance.expressions.derivatives import Tape
from pyomo_chance.expressions.tree import Node
from pyomo_chance.problem.tolerance import row_sizes, term_sizes, violations


class NonlinearRows(ABC):
    """lower <= rows(x) <= upper. x may have more columns than the rows know of."""

    lower: Floats
    upper: Floats

    @abstractmethod
    def evaluate(self, x: Floats) -> tuple[Floats, Matrix]:
        """The values, and a sparse Jacobian as wide as x."""

    @property
    @abstractmethod
    def expressions(self) -> tuple[Node, ...]:
        """For solvers that want formulas."""

    def pattern(self, width: int) -> tuple[Ints, Ints]:
        """The rows and columns where the Jacobian can be nonzero."""
        return np.divmod(np.arange(len(self.lower) * width), width)

    def values_and_sizes(self, x: Floats) -> tuple[Floats, Floats]:
        values, jacobian = self.evaluate(x)
        return values, row_sizes(jacobian, 0.0, x)

    def violations(self, x: Floats) -> Floats:
        values, sizes = self.values_and_sizes(x)
        return violations(values, self.lower, self.upper, sizes)

    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        """Whether the set that they allow is known to be convex within the box."""
        return False


@dataclass(eq=False)
class ExpressionRows(NonlinearRows):
    nodes: tuple[Node, ...]
    lower: Floats
    upper: Floats

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.nodes)

    @property
    def expressions(self) -> tuple[Node, ...]:
        return self.nodes

    def evaluate(self, x: Floats) -> tuple[Floats, Matrix]:
        return self.tape.values_and_jacobian(x)

    def pattern(self, width: int) -> tuple[Ints, Ints]:
        return pattern_of(self.tape.columns)

    def values_and_sizes(self, x: Floats) -> tuple[Floats, Floats]:
        """A row's size counts each of its summands as a variable."""
        values = self.tape.forward(x, {})
        sizes = []
        for node in self.nodes:
            weights, constant = node.value if node.op == "sum" else ((1.0,), 0.0)
            terms = [values[term] for term in (node.args if node.op == "sum" else (node,))]
            sizes.append(max(abs(constant), *term_sizes(weights, terms)))
        sizes = np.nan_to_num(sizes, nan=0.0, posinf=0.0).tolist()
        return np.array([values[node] for node in self.nodes], dtype=float), np.array(sizes)

    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        found = curvatures(self.nodes, lower, upper)
        return all(
            (high == np.inf or found[node].convex) and (low == -np.inf or found[node].concave)
            for node, low, high in zip(self.nodes, self.lower, self.upper)
        )


@dataclass(eq=False)
class FunctionRows(NonlinearRows):
    """Rows known by `function(x)`, which returns their values and a dense or sparse Jacobian."""

    function: Callable[[Floats], tuple[Any, Any]]
    lower: Floats
    upper: Floats

    @property
    def expressions(self) -> tuple[Node, ...]:
        raise ChanceError(
            "This method's subproblems have no formula to hand to a solver. List ipopt or slsqp "
            "first for NLP in solvers.yml."
        )

    def evaluate(self, x: Floats) -> tuple[Floats, Matrix]:
        values, jacobian = self.function(x)
        return np.atleast_1d(values), widened(jacobian, len(x))


def pattern_of(columns: list[Any]) -> tuple[Ints, Ints]:
    """From each row's columns."""
    rows = np.repeat(np.arange(len(columns)), [len(used) for used in columns])
    return rows, np.array([column for used in columns for column in used], dtype=np.intp)
