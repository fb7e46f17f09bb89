"""Turns Pyomo expressions into forms, in a time that follows their graph and not their tree."""

from collections.abc import Generator, Iterator
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as numeric

from pyomo_chance.clock import Clock
from pyomo_chance.compiler.algebra import (
    CONSTANT,
    Algebra,
    Form,
    constant,
    difference,
    is_finite,
    without_zeros,
)
from pyomo_chance.compiler.leaves import PRODUCTS, SUMS, Leaves
from pyomo_chance.compiler.operations import operation
from pyomo_chance.errors import ChanceError
from pyomo_chance.modeling.graph import LONG, Graph, has_operands

# A walk yields each subexpression whose form it needs, so that depth costs no Python stack.
Walk = Generator[Any, Form, Form]

# In the place of a walk's number: this node has a form of its own, or is about to get one.
APART, _SHARED = -1, -2


class Walker(Leaves):
    """One walk passes weights down through sums and multiples, and adds them up at the leaves.

    The operands of other operations, and what an earlier walk has met, get a form that is kept.
    """

    def __init__(
        self, fixed_are_constants: bool, clock: Clock | None = None, expand: bool = False
    ) -> None:
        super().__init__(fixed_are_constants, Algebra(expand))
        self.clock = clock or Clock()
        self._graph = Graph()
        self._work = 0
        # All by id. `_held` keeps temporaries alive, whose ids would else pass to other nodes.
        self._forms: dict[int, Form] = {}
        self._met_in: dict[int, int] = {}
        self._held: list[Any] = []

    def form(self, expression: Any, where: object) -> Form:
        """`where` names the component, for errors. The result may be shared: do not change it."""
        self._count_work()
        try:
            form = self.unchecked_form(expression)
        except ChanceError as error:
            raise ChanceError(f"{where}: {error}") from None
        if not is_finite(form):
            raise ChanceError(
                f"{where} has a coefficient that is infinite or not a number. Look for a missing "
                "value in its data, or a division by zero."
            )
        return form

    def difference(self, a: Any, b: Any, where: object, sign: float = 1.0) -> Form:
        """The form of a - b, or with a sign of -1 that of b - a. It is the caller's own."""
        self._count_work()
        form: Form = {}
        is_small = self._add_small((a,), sign, form, 3) and self._add_small((b,), -sign, form, 3)
        if is_small and is_finite(form):
            return without_zeros(form)
        first, second = self.form(a, where), self.form(b, where)
        return difference(first, second) if sign > 0 else difference(second, first)

    def unchecked_form(self, expression: Any) -> Form:
        if (known := self._known(expression)) is not None:
            return known
        form: Any = None
        stack = [(expression, self._walk(expression))]
        while stack:
            try:
                needed = stack[-1][1].send(form)
            except StopIteration as finished:
                node = stack.pop()[0]
                form = self._forms[id(node)] = finished.value
                self._met_in[id(node)] = APART
                self._held.append(node)
            else:
                form = self._known(needed)
                if form is None:
                    stack.append((needed, self._walk(needed)))
        return form

    def _count_work(self) -> int:
        self._work += 1
        if not self._work % 64:
            self.clock.check()
        return self._work

    def _known(self, node: Any) -> Form | None:
        """Its form, if that takes no walk."""
        if node.__class__ in native_numeric_types:
            return constant(float(node))
        if has_operands(node):
            return self._forms.get(id(node)) if id(node) in self._forms else self._small(node)
        key = self._keys.get(id(node))
        return self._leaf(node) if key is None else {key: 1.0}

    def _walk(self, root: Any) -> Walk:
        """The hot loop: all terms of a model pass through here."""
        walk = self._count_work()
        keys, met_in, numbers = self._keys, self._met_in, native_numeric_types
        # What the root's former walk met is ours to take. The walk of a shared node takes all that
        # has no form, or it would start such a walk at every level below.
        former = met_in.pop(id(root), None)
        form: Form = {}
        again: dict[
            int, tuple[Any, float]
        ] = {}  # met twice in this walk, with the weight still due
        due = None
        stack: list[tuple[Iterator[Any], float]] = [(iter((root,)), 1.0)]
        while stack:
            terms, factor = stack[-1]
            for term in terms:
                weight = factor
                if term.__class__ in PRODUCTS:
                    left, right = term.args
                    if left.__class__ in numbers and left:
                        term, weight = right, factor * float(left)
                    elif left.__class__ is ParamData and (number := self._leaf(left).get(CONSTANT)):
                        term, weight = right, factor * number
                    elif self._add_random_multiple(left, right, weight, form):
                        continue
                if key := keys.get(identity := id(term)):
                    form[key] = form.get(key, 0.0) + weight
                    continue
                if term.__class__ in numbers:
                    form[CONSTANT] = form.get(CONSTANT, 0.0) + weight * float(term)
                    continue
                if term.__class__ is VarData and not term.fixed:
                    form[self.column(term)] = weight
                    continue
                is_sum, met = term.__class__ in SUMS, met_in.get(identity, former)
                if not (is_sum or has_operands(term)):
                    part = self._leaf(term)
                elif met == walk:
                    again[identity] = term, weight + again.get(identity, (term, 0.0))[1]
                    continue
                elif met == APART:
                    part = yield term
                elif former not in (met, _SHARED):
                    met_in[identity] = _SHARED
                    part = yield term
                else:
                    met_in[identity] = walk
                    if not len(met_in) % 64:
                        self._count_work()
                    if is_sum:
                        if len(operands := term.args) >= LONG:
                            operands = self._graph.operands(term)
                        stack.append((iter(operands), weight))
                        break
                    operand, multiple = self._as_multiple(term) or (yield from self._step(term))
                    if multiple is not None:
                        stack.append((iter((operand,)), weight * multiple))
                        break
                    part = operand
                for key, value in part.items():
                    form[key] = form.get(key, 0.0) + weight * value
            else:
                stack.pop()
                if again and not stack:
                    due = due or self._due(again, walk)
                    stack.append(next(due))
        return without_zeros(form)

    def _due(
        self, again: dict[int, tuple[Any, float]], walk: int
    ) -> Iterator[tuple[Iterator[Any], float]]:
        """Each before its operands, so that it has gathered all its weight when its turn comes."""
        while True:
            roots = [node for node, _ in again.values()]
            for node in reversed(roots + self._graph.in_order(roots, self._forms)):
                if id(node) in again:
                    if self._met_in[id(node)] == walk:
                        del self._met_in[id(node)]
                    yield iter((node,)), again.pop(id(node))[1]

    def _as_multiple(self, node: Any) -> tuple[Any, float] | None:
        if isinstance(node, numeric.NegationExpression):
            return node.args[0], -1.0
        if node.is_named_expression_type():
            return self._inside(node), 1.0
        if isinstance(node, numeric.SumExpression):  # of a class derived from Pyomo's
            self._held.append(numeric.SumExpression(node.args))
            return self._held[-1], 1.0
        return None

    def _inside(self, named: Any) -> Any:
        return named.args[0]

    def _step(self, node: Any) -> Generator[Any, Form, tuple[Any, float | None]]:
        """An operand and the number that it is multiplied by; or else the form, and None."""
        self._count_work()
        algebra, operands = self.algebra, node.args
        if isinstance(node, numeric.ProductExpression):
            left, right = operands
            if not _may_vary(right) and has_operands(left) and not has_operands(right):
                left, right = right, left
            first = self._known(left) or (yield left)
            if len(first) == 1 and CONSTANT in first:
                return right, first[CONSTANT]
            return algebra.multiply(first, self._known(right) or (yield right)), None
        if isinstance(node, numeric.DivisionExpression) and not _may_vary(operands[1]):
            divisor = yield operands[1]
            if divisor.keys() == {CONSTANT} and _may_vary(operands[0]):
                return operands[0], 1 / divisor[CONSTANT]
        forms = []
        for operand in operands:
            forms.append((yield operand))
        return operation(algebra, node, forms), None


def _may_vary(operand: Any) -> bool:
    return hasattr(operand, "is_potentially_variable") and operand.is_potentially_variable()
