"""Expressions in the form: sum of coefficient * (function of the data) * (function of x)."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_chance.expressions.tree import FUNCTIONS, UNIT, Node

# (feature, basis) -> coefficient. A basis holds data only where the two do not factor.
Form = dict[tuple[Node, Node], float]
CONSTANT = (UNIT, UNIT)
# Multiplying out two sums stops at this many terms.
_MOST_TERMS = 1_100_000


class Algebra:
    """Builds forms, and makes one Node for equal subexpressions so that like terms add up.

    With `expand`, powers and products are multiplied out, which an expectation needs.
    """

    def __init__(self, expand: bool = False) -> None:
        self._expand = expand
        self._nodes: dict[tuple[Any, ...], Node] = {}

    def make(self, op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
        key = (op, args, value)
        node = self._nodes.get(key)
        if node is None:
            node = self._nodes[key] = Node(op, args, value)
        return node

    def form(self, node: Node, coefficient: float = 1.0) -> Form:
        return {(UNIT, node) if node.has_variables else (node, UNIT): coefficient}

    def node(self, form: Form) -> Node:
        constant = form.get(CONSTANT, 0.0)
        terms = {self.times(*key): weight for key, weight in form.items() if key != CONSTANT}
        if len(terms) + (CONSTANT in form) < len(form):  # two keys with one product
            terms = dict.fromkeys(terms, 0.0)
            for key, weight in form.items():
                if key != CONSTANT:
                    terms[self.times(*key)] += weight
        if not terms:
            return self.make("constant", value=constant)
        if not constant and list(terms.values()) == [1.0]:
            return next(iter(terms))
        return self.make("sum", tuple(terms), (tuple(terms.values()), constant))

    def times(self, a: Node, b: Node) -> Node:
        if a is UNIT or b is UNIT:
            return b if a is UNIT else a
        if a is b:
            return self.make("power", (a, self.make("constant", value=2.0)))
        return self._nodes.get(("product", (b, a), None)) or self.make("product", (a, b))

    def multiply(self, a: Form, b: Form) -> Form:
        if is_constant(a) or is_constant(b):
            factor, other = (a, b) if is_constant(a) else (b, a)
            return scaled(other, factor.get(CONSTANT, 0.0))
        if a == b and len(a) > 1 and not self._expand:
            return self.power(a, constant(2.0))
        if _has_variables(a) and _has_variables(b):
            a, b = self._by_feature(a), self._by_feature(b)
            if len(a) > 1 and len(b) > 1 and not self._expand:
                return self.form(self.times(self.node(a), self.node(b)))
        if len(a) * len(b) > _MOST_TERMS:
            return self.form(self.times(self.node(a), self.node(b)))
        product: Form = {}
        for (feature_a, basis_a), weight_a in a.items():
            for (feature_b, basis_b), weight_b in b.items():
                key = self.times(feature_a, feature_b), self.times(basis_a, basis_b)
                product[key] = product.get(key, 0.0) + weight_a * weight_b
        return product

    def _by_feature(self, form: Form) -> Form:
        """The same form with one term for each feature."""
        groups: dict[Node, Form] = {}
        for (feature, basis), weight in form.items():
            groups.setdefault(feature, {})[UNIT, basis] = weight
        merged: Form = {}
        for feature, group in groups.items():
            if len(group) == 1:
                (((_, basis), weight),) = group.items()
                merged[feature, basis] = weight
            else:
                merged[feature, self.node(group)] = 1.0
        return merged

    def power(self, base: Form, exponent: Form) -> Form:
        if not is_constant(exponent):
            return self.form(self.make("power", (self.node(base), self.node(exponent))))
        p = exponent.get(CONSTANT, 0.0)
        if is_constant(base):
            return _number(np.power, base.get(CONSTANT, 0.0), p)
        if p in (0, 1):
            return base if p else constant(1.0)
        if self._expand and p.is_integer() and 0 < p <= 16:
            return self.multiply(base, self.power(base, constant(p - 1)))
        merged = self._by_feature(base)
        if len(merged) == 1 and p.is_integer():
            ((key, weight),) = merged.items()
            raised = self.make("constant", value=p)
            feature, basis = (n if n is UNIT else self.make("power", (n, raised)) for n in key)
            return {(feature, basis): weight**p}
        return self.form(self.make("power", (self.node(base), self.node(exponent))))

    def apply(self, function: str, operands: list[Form]) -> Form:
        if all(map(is_constant, operands)):
            return _number(FUNCTIONS[function], *(form.get(CONSTANT, 0.0) for form in operands))
        if function == "if" and is_constant(operands[0]):
            return operands[1] if operands[0].get(CONSTANT) else operands[2]
        if function == "if" and not _has_variables(operands[0]):
            holds = self.form(self.node(operands[0]))
            fails = total([constant(1.0), scaled(holds, -1.0)])
            if _has_variables(operands[1]) or _has_variables(operands[2]):
                return total([self.multiply(holds, operands[1]), self.multiply(fails, operands[2])])
        return self.form(self.make(function, tuple(map(self.node, operands))))


def constant(value: float) -> Form:
    return {CONSTANT: value} if value else {}


def is_constant(form: Form) -> bool:
    return not form or (len(form) == 1 and CONSTANT in form)


def scaled(form: Form, factor: float) -> Form:
    return {key: weight * factor for key, weight in form.items()} if factor else {}


def total(forms: Iterable[Form]) -> Form:
    result: Form = {}
    for form in forms:
        for key, weight in form.items():
            result[key] = result.get(key, 0.0) + weight
    return without_zeros(result)


def without_zeros(form: Form) -> Form:
    if 0.0 in form.values():
        return {key: weight for key, weight in form.items() if weight}
    return form


def is_affine(form: Form) -> bool:
    """In x."""
    return all(basis is UNIT or basis.op == "variable" for _, basis in form)


def is_finite(form: Form) -> bool:
    return all(map(math.isfinite, form.values()))


def _has_variables(form: Form) -> bool:
    return any(basis is not UNIT for _, basis in form)


def _number(function: Any, *operands: float) -> Form:
    with np.errstate(all="ignore"):
        return constant(float(function(*operands)))
