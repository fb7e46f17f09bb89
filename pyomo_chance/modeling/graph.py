"""A Pyomo expression as a graph, in which a subexpression that is used twice is one node."""

from collections.abc import Callable, Container, Iterable, Sequence
from operator import attrgetter
from typing import Any

from pyomo.core.expr.numeric_expr import SumExpression

_STRIDE = 8
LONG = _STRIDE + 2  # a sum with fewer terms is taken as it stands


class _HasOperands(dict[type, bool]):
    def of(self, node: Any) -> bool:
        if node.__class__ not in self:
            self[node.__class__] = hasattr(node, "is_expression_type") and node.is_expression_type()
        return self[node.__class__]


has_operands = _HasOperands().of


class Graph:
    """Pyomo writes `total + term` as a sum that lists all of total's terms again. Here such sums
    begin with one node for the terms that they share."""

    def __init__(self) -> None:
        self._beginnings: set[tuple[int, int]] = set()
        self._heads: dict[tuple[int, ...], Any] = {}
        self._shortened: dict[int, tuple[Any, Sequence[Any]]] = {}  # holds the node, for its id

    def operands(self, node: Any) -> Sequence[Any]:
        terms: Sequence[Any] = node.args
        if len(terms) < LONG or not isinstance(node, SumExpression):
            return terms
        if id(node) not in self._shortened:
            beginning = id(terms[0]), id(terms[_STRIDE])
            is_new = beginning not in self._beginnings
            self._beginnings.add(beginning)
            self._shortened[id(node)] = node, () if is_new else self._with_head(terms)
        return self._shortened[id(node)][1] or terms

    def _with_head(self, terms: Sequence[Any]) -> Sequence[Any]:
        head, end = 0, len(terms) - len(terms) % _STRIDE
        for start in range(0, end, _STRIDE):
            part = [head, *terms[start : start + _STRIDE]]
            key = tuple(map(id, part))
            if key not in self._heads:
                self._heads[key] = SumExpression(part)
            head = self._heads[key]
        return [head, *terms[end:]]

    def in_order(self, roots: Iterable[Any], skipped: Container[int] = ()) -> list[Any]:
        return in_order(roots, self.operands, skipped)


def in_order(
    roots: Iterable[Any],
    operands: Callable[[Any], Iterable[Any]] = attrgetter("args"),
    skipped: Container[int] = (),
) -> list[Any]:
    """Each operation once, after its operands. `skipped` has the ids of those to leave out."""
    order, seen = [], set()
    stack: list[tuple[Any, Any]] = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if has_operands(node) and id(node) not in seen and id(node) not in skipped:
                seen.add(id(node))
                stack.append((node, iter(operands(node))))
                break
        else:
            order.append(stack.pop()[0])
    return order[:-1]


def as_text(expression: Any) -> str:
    """As Pyomo prints it, unless repeating what is shared would swell that beyond reading."""
    sizes: dict[int, int] = {}
    for node in in_order([expression]):
        sizes[id(node)] = 1 + sum(sizes.get(id(operand), 0) for operand in node.args)
    if sizes.get(id(expression), 0) > 1000 + 10 * len(sizes):
        return f"(an expression of {len(sizes):,} nested operations)"
    return str(expression)


class HoldsExpressions:
    """Cloning and pickling recurse, and give up on a deep expression. So they get its operations
    first, from the bottom up, and find each one's operands done."""

    def expressions(self) -> Iterable[Any]:
        raise NotImplementedError

    def __getstate__(self) -> tuple[list[Any], dict[str, Any]]:
        return in_order(self.expressions()), self.__dict__

    def __setstate__(self, state: tuple[list[Any], dict[str, Any]]) -> None:
        self.__dict__.update(state[1])
