"""How large an expression is beside its variables, and the same expression in other units."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from pyomo_chance.arrays import Floats
from pyomo_chance.expressions.tree import Node, in_order

# The typical size of an expression that has no variables.
SizeOf = Callable[[Node], float]


class Growth(NamedTuple):
    """Roughly constant + the sum of coefficient * |x[column]| ** degree, in base-2 logarithms."""

    terms: dict[int, tuple[float, float]]  # column -> (coefficient, degree)
    constant: float = -math.inf

    def times(self, factor: float, degree: float = 0.0) -> "Growth":
        terms = {column: (c + factor, d + degree) for column, (c, d) in self.terms.items()}
        return Growth(terms, self.constant + factor)


def growths(roots: Iterable[Node], size_of: SizeOf) -> tuple[dict[Node, Growth], list[Growth]]:
    """Of every subexpression. Also those inside a function, whose terms should be of one size."""
    found: dict[Node, Growth] = {}
    inner = []
    for node in in_order(roots):
        parts = [found[arg] for arg in node.args]
        if not node.has_variables:
            found[node] = Growth({}, log2(size_of(node)))
        elif node.op == "variable":
            found[node] = Growth({node.value: (0.0, 1.0)})
        elif node.op == "sum":
            parts = [part.times(log2(weight)) for part, weight in zip(parts, node.value[0])]
            found[node] = _merged([*parts, Growth({}, log2(node.value[1]))])
        elif node.op == "product":
            found[node] = _merged([_beside(*parts), _beside(*parts[::-1])])
        elif (p := _exponent(node)) is not None:
            terms = {column: (c * p, d * p) for column, (c, d) in parts[0].terms.items()}
            found[node] = Growth(terms, parts[0].constant * p if p > 0 else -math.inf)
            inner.append(parts[0])
        else:  # most functions bend where their argument is near one
            found[node], argument = Growth({}, 0.0), _merged(parts)
            is_free = node.op in ("log", "log10", "max", "min", "if", "<", "<=", "==")
            inner.append(argument if is_free else _merged([argument, found[node]]))
    return found, inner


def log2(value: float) -> float:
    return math.log2(abs(value)) if 0 < abs(value) < math.inf else -math.inf


def _exponent(node: Node) -> float | None:
    if node.op == "power" and node.args[1].op == "constant":
        return float(node.args[1].value)
    return {"sqrt": 0.5, "abs": 1.0}.get(node.op)


def _merged(parts: Iterable[Growth]) -> Growth:
    terms, constant = {}, -math.inf
    for part in parts:
        terms.update(part.terms)
        constant = max(constant, part.constant)
    return Growth(terms, constant)


def _beside(factor: Growth, other: Growth) -> Growth:
    if other.constant > -math.inf or not other.terms:
        return factor.times(other.constant)
    return Growth(factor.terms).times(*max(other.terms.values()))


class Rescaler:
    """Writes expressions in x / units, each as a size times an expression that is near one."""

    def __init__(self, units: Floats, size_of: SizeOf) -> None:
        self._units, self._size_of = units.tolist(), size_of
        self._known: dict[Node, tuple[float, Node]] = {}

    def __call__(self, root: Node) -> tuple[float, Node]:
        if root not in self._known:
            for node in in_order([root]):
                if node not in self._known:
                    self._known[node] = self._rescaled(node)
        return self._known[root]

    def in_unit(self, root: Node, unit: float) -> Node:
        size, node = self(root)
        return _times(node, size / unit)

    def _rescaled(self, node: Node) -> tuple[float, Node]:
        if node.op == "variable":
            return self._units[node.value], node
        if not node.has_variables:
            size = _power_of_two(self._size_of(node))
            return size, _times(node, 1 / size)
        sizes, args = zip(*(self._known[arg] for arg in node.args))
        if node.op == "sum":
            weights = [weight * size for weight, size in zip(node.value[0], sizes)]
            size = _power_of_two(max(map(abs, (*weights, node.value[1]))))
            return size, Node("sum", args, (tuple(w / size for w in weights), node.value[1] / size))
        if node.op == "product":
            return sizes[0] * sizes[1], Node("product", args)
        p = _exponent(node)
        if p is not None and abs(p * log2(sizes[0])) < 200:
            return sizes[0] ** p, Node(node.op, (args[0], *node.args[1:]))
        args = tuple(self.in_unit(arg, 1.0) if arg.has_variables else arg for arg in node.args)
        return 1.0, Node(node.op, args)


def _power_of_two(size: float) -> float:
    return 2.0 ** round(log2(size)) if log2(size) > -math.inf else 1.0


def _times(node: Node, factor: float) -> Node:
    if factor == 1:
        return node
    if node.op == "constant":
        return Node("constant", value=node.value * factor)
    if node.op == "sum":
        weights, constant = node.value
        return Node("sum", node.args, (tuple(w * factor for w in weights), constant * factor))
    return Node("sum", (node,), ((factor,), 0.0))
