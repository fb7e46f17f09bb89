"""Convexity in x by composition rules. "Not known" is a common answer, and never a wrong one."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.expressions.intervals import Interval, intervals
from pyomo_chance.expressions.quadratic import is_semidefinite, split_quadratic
from pyomo_chance.expressions.tree import Data, Node


class Curvature(NamedTuple):
    convex: bool
    concave: bool

    def scaled(self, factor: Any) -> "Curvature":
        """By a number, or by one for each scenario."""
        up, down = bool(np.any(factor > 0)), bool(np.any(factor < 0))
        return Curvature(
            (self.convex or not up) and (self.concave or not down),
            (self.concave or not up) and (self.convex or not down),
        )


AFFINE, UNKNOWN = Curvature(True, True), Curvature(False, False)


def curvatures(
    roots: Iterable[Node], lower: Floats, upper: Floats, data: Data | None = None
) -> dict[Node, Curvature]:
    """Of every subexpression, over the box and in all scenarios."""
    ranges = intervals(roots, lower, upper, data or {})
    found = {node: AFFINE for node in ranges if node.op == "variable" or not node.has_variables}
    for node in ranges:  # operands come first
        if node not in found:
            found[node] = _curvature(node, found, ranges, len(lower))
    return found


def of_sum(parts: Iterable[Curvature]) -> Curvature:
    parts = list(parts)
    return Curvature(all(part.convex for part in parts), all(part.concave for part in parts))


def _curvature(
    node: Node, found: dict[Node, Curvature], ranges: dict[Node, Interval], width: int
) -> Curvature:
    first, span = found[node.args[0]], ranges[node.args[0]]
    if node.op == "sum":
        termwise = of_sum(found[arg].scaled(w) for arg, w in zip(node.args, node.value[0]))
        return termwise if any(termwise) or node.has_data else _of_quadratic(node, found, width)
    if node.op == "product":
        for factor, other in (node.args, node.args[::-1]):
            if not factor.has_variables:
                return found[other].scaled(ranges[factor][0])
    if node.op == "sqrt":
        return _of_power(node.args[0], 0.5, found, span)
    if node.op == "power" and node.args[1].op == "constant":
        return _of_power(node.args[0], node.args[1].value, found, span)
    if node.op == "power" and not node.args[0].has_variables and np.all(span[0] > 0):
        return Curvature(found[node.args[1]].scaled(np.log(span[0])).convex, False)
    if node.op in ("abs", "cosh"):
        return _of_power(node.args[0], 2.0, found, span)
    everything = of_sum(found[arg] for arg in node.args)
    convex = node.op in ("exp", "max") and everything.convex
    return Curvature(convex, node.op in ("log", "log10", "min") and first.concave and everything[1])


def _of_power(base: Node, p: float, found: dict[Node, Curvature], span: Interval) -> Curvature:
    inner = found[base]
    nonnegative, nonpositive = bool(np.all(span[0] >= 0)), bool(np.all(span[1] <= 0))
    if 0 < p < 1:
        return Curvature(p >= 0.5 and _is_sum_of_squares(base, found), inner.concave)
    if p < 0:
        return Curvature(nonnegative and inner.concave, False)
    if p % 2 == 0 and (inner == AFFINE or (nonpositive and inner.concave)):
        return Curvature(True, False)
    return Curvature(nonnegative and inner.convex, p % 2 == 1 and nonpositive and inner.concave)


def _is_sum_of_squares(node: Node, found: dict[Node, Curvature]) -> bool:
    """Of affine terms, so that its root is a norm."""
    if node.op == "sum":
        weights, constant = node.value
        return min(*weights, constant) >= 0 and all(_is_sum_of_squares(a, found) for a in node.args)
    if node.op == "product" and not all(arg.has_variables for arg in node.args):
        return all(_is_sum_of_squares(arg, found) for arg in node.args)
    is_square = node.op == "power" and node.args[1].op == "constant" and node.args[1].value == 2
    return is_square and found[node.args[0]] == AFFINE


def _of_quadratic(node: Node, found: dict[Node, Curvature], width: int) -> Curvature:
    """Products of variables may be convex together, as in a variance."""
    parts = split_quadratic(dict(zip(node.args, node.value[0])), width)
    rest = of_sum(found[term].scaled(weight) for term, weight in parts.rest.items())
    if parts.hessian is None:
        return rest
    return Curvature(
        rest.convex and is_semidefinite(parts.hessian),
        rest.concave and is_semidefinite(-parts.hessian),
    )
