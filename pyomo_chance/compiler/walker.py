"""Turns Pyomo expressions into forms, in a time that follows their graph and not their tree."""

from collections.abc import Generator, Iterator
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from pyomo_chance.clock import Clock
from pyomo_chance.compiler.algebra import (
    CONSTANT,
    DATA,
    Algebra,
    Form,
    constant,
    is_constant,
    is_finite,
    without_zeros,
)
from pyomo_chance.distributions.laws import Law
from pyomo_chance.errors import ChanceError
from pyomo_chance.expressions.tree import FUNCTIONS
from pyomo_chance.modeling.graph import LONG, Graph, has_operands
from pyomo_chance.modeling.random_param import RandomParamData

# A walk yields each subexpression whose form it needs, so that depth costs no Python stack.
Walk = Generator[Any, Form, Form]

_SUMS = {numeric.SumExpression, numeric.LinearExpression, numeric.NPV_SumExpression}
_SIGNS = {**dict.fromkeys(_SUMS, 1.0), numeric.NegationExpression: -1.0}
_PRODUCTS = {
    numeric.ProductExpression,
    numeric.MonomialTermExpression,
    numeric.NPV_ProductExpression,
}
_JUMPING = {"floor", "ceil", "<", "<=", "=="}
# In the place of a walk's number: this node has a form of its own, or is about to get one.
APART, _SHARED = -1, -2


class Walker:
    """Numbers the variables as it meets them. Params count with their current values.

    One walk passes weights down through sums and multiples, and adds them up at the leaves. The
    operands of other operations, and what an earlier walk has met, get a form that is kept.
    """

    def __init__(
        self, fixed_are_constants: bool, clock: Clock | None = None, expand: bool = False
    ) -> None:
        self.algebra = Algebra(expand)
        self.clock = clock or Clock()
        self.variables: list[Any] = []
        self.laws: dict[str, Law] = {}
        self.mutable_params: dict[int, Any] = {}
        self._fixed_are_constants = fixed_are_constants
        self._graph = Graph()
        self._work = 0
        # All by id. `_held` keeps temporaries alive, whose ids would else pass to other nodes.
        self._keys: dict[int, int] = {}
        self._param_names: dict[int, str] = {}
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

    def _small(self, node: Any) -> Form | None:
        """Most rows and factors are a few multiples of variables, and not worth a walk."""
        form: Form = {}
        return without_zeros(form) if self._add_small((node,), 1.0, form, 3) else None

    def _add_small(self, terms: Any, factor: float, form: Form, depth: int) -> bool:
        for term in terms:
            weight = factor
            if term.__class__ in _PRODUCTS:
                left, term = term.args
                if left.__class__ not in native_numeric_types:
                    return False
                weight *= float(left)
            if (key := self._keys.get(id(term))) is None:
                kind = term.__class__
                if kind in _SIGNS and depth and term.nargs() < LONG:
                    if self._add_small(term.args, weight * _SIGNS[kind], form, depth - 1):
                        continue
                    return False
                if kind in native_numeric_types:
                    key, weight = CONSTANT, weight * float(term)
                elif kind is VarData and not term.fixed:
                    key = self.column(term)
                else:
                    return False
            form[key] = form.get(key, 0.0) + weight
        return True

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
                if term.__class__ in _PRODUCTS:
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
                is_sum, met = term.__class__ in _SUMS, met_in.get(identity, former)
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

    def _add_random_multiple(self, left: Any, right: Any, weight: float, form: Form) -> bool:
        """The usual random term: an entry that has been met, times something small without data."""
        entry, other = self._keys.get(id(right), 0), left
        if entry < DATA:
            entry, other = self._keys.get(id(left), 0), right
        part: Form = {}
        if entry < DATA or not self._add_small((other,), weight, part, 3):
            return False
        if max(part, default=0) >= DATA:
            return False
        for key, value in part.items():
            form[entry + key] = form.get(entry + key, 0.0) + value
        return True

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
        return self._operation(node, forms), None

    def _operation(self, node: Any, forms: list[Form]) -> Form:
        algebra = self.algebra
        if isinstance(node, numeric.DivisionExpression):
            if forms[1].keys() == {CONSTANT}:
                return {key: weight / forms[1][CONSTANT] for key, weight in forms[0].items()}
            return algebra.multiply(forms[0], algebra.power(forms[1], constant(-1.0)))
        if isinstance(node, numeric.PowExpression):
            return algebra.power(*forms)
        if isinstance(node, relational.RangedExpression):
            tests = ["<" if strict else "<=" for strict in node.strict]
            return algebra.multiply(*(algebra.apply(tests[k], forms[k : k + 2]) for k in (0, 1)))
        name = _function_name(node)
        is_number = name in _JUMPING and all(is_constant(f) and is_finite(f) for f in forms)
        # We add up in another order than Pyomo, and at a jump the last digit counts.
        if is_number and (value := node(exception=False)) is not None:
            return constant(float(value))
        return algebra.apply(name, forms)

    def column(self, variable: Any) -> int:
        """Its key."""
        key = self._keys.get(id(variable))
        if key is None:
            self.variables.append(variable)
            key = self._keys[id(variable)] = len(self.variables)
        return key

    def _leaf(self, leaf: Any) -> Form:
        if isinstance(leaf, RandomParamData):
            return {self._entry(leaf): 1.0}
        if not hasattr(leaf, "is_variable_type"):
            return constant(_float(leaf))
        if leaf.is_variable_type() and not (self._fixed_are_constants and leaf.fixed):
            return {self.column(leaf): 1.0}
        value = leaf(exception=False)
        if value is None:
            raise ChanceError(f"{leaf.name} is fixed or a Param, and has no value. Give it one.")
        if leaf.is_parameter_type() and not leaf.is_constant():
            self.mutable_params[id(leaf)] = leaf
        return constant(_float(value))

    def _entry(self, entry: Any) -> int:
        param = entry.parent_component()
        if id(param) not in self._param_names:
            if not param.is_constructed():
                raise ChanceError(
                    f"{param.name} is not constructed yet. Use a rule, or an instance."
                )
            name = param.name
            while name in self.laws:  # from another model
                name += "'"
            self._param_names[id(param)], self.laws[name] = name, param._law
        key = self.algebra.entry(self._param_names[id(param)], entry._position)
        self._keys[id(entry)] = key
        return key


def _may_vary(operand: Any) -> bool:
    return hasattr(operand, "is_potentially_variable") and operand.is_potentially_variable()


def _function_name(node: Any) -> str:
    if isinstance(node, relational.InequalityExpression):
        return "<" if node.strict else "<="
    if isinstance(node, relational.EqualityExpression):
        return "=="
    if isinstance(node, numeric.Expr_ifExpression):
        return "if"
    if isinstance(node, numeric.ExternalFunctionExpression) or node.getname() not in FUNCTIONS:
        raise ChanceError(
            f"the function {node.getname()} is not supported. Write it with +, *, /, ** and "
            "Pyomo's own functions, such as exp, log and sqrt."
        )
    return str(node.getname())


def _float(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ChanceError(f"{str(value)[:60]!r} is not a number or an expression.") from None
