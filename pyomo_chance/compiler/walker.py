"""Walks a Pyomo expression once, and returns its form."""

from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_chance.compiler.algebra import (
    CONSTANT,
    UNIT,
    Algebra,
    Form,
    constant,
    is_finite,
    scaled,
    total,
    without_zeros,
)
from pyomo_chance.distributions.laws import Law
from pyomo_chance.errors import ChanceError
from pyomo_chance.expressions.tree import FUNCTIONS, Node
from pyomo_chance.modeling.random_param import RandomParamData


class Walker(StreamBasedExpressionVisitor):
    """Numbers the variables as it meets them. Params count with their current values."""

    def __init__(self, fixed_are_constants: bool, expand: bool = False) -> None:
        super().__init__()
        self.algebra = Algebra(expand)
        self.variables: list[Any] = []
        self.laws: dict[str, Law] = {}
        self.mutable_params: dict[int, Any] = {}
        self._fixed_are_constants = fixed_are_constants
        self._keys: dict[int, tuple[Node, Node]] = {}
        self._param_names: dict[int, str] = {}
        self._named: dict[int, Form] = {}

    def form(self, expression: Any, where: object) -> Form:
        """`where` names the component, for errors."""
        try:
            form = self.walk_expression(expression)
        except ChanceError as error:
            raise ChanceError(f"{where}: {error}") from None
        if not is_finite(form):
            raise ChanceError(
                f"{where} has a coefficient that is infinite or not a number. Look for a missing "
                "value in its data, or a division by zero."
            )
        return form

    def column(self, variable: Any) -> tuple[Node, Node]:
        key = self._keys.get(id(variable))
        if key is None:
            node = self.algebra.make("variable", value=len(self.variables))
            key = self._keys[id(variable)] = (UNIT, node)
            self.variables.append(variable)
        return key

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        descend, result = self.beforeChild(None, expression, 0)
        return descend, expression if descend else result

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Form | None]:
        if child.__class__ in native_numeric_types:
            return False, constant(float(child))
        if child.__class__ is numeric.LinearExpression:
            return False, self._linear(child.args)
        if not hasattr(child, "is_expression_type"):
            return False, constant(_float(child))
        if not child.is_expression_type():
            return False, self._leaf(child)
        known = self._named.get(id(child))
        return known is None, known

    def _linear(self, terms: Any) -> Form:
        """The hot loop: nearly all terms of a large model pass through here."""
        form: Form = {}
        keys, fold_fixed = self._keys, self._fixed_are_constants
        for term in terms:
            if term.__class__ is numeric.MonomialTermExpression:
                weight, variable = term.args
                if weight.__class__ in native_numeric_types and not (fold_fixed and variable.fixed):
                    key = keys.get(id(variable)) or self.column(variable)
                    form[key] = form.get(key, 0.0) + float(weight)
                    continue
                part = self.algebra.multiply(self._nested(weight), self._leaf(variable))
            else:
                part = self._nested(term)
            for key, weight in part.items():
                form[key] = form.get(key, 0.0) + weight
        return without_zeros(form)

    def _nested(self, expression: Any) -> Form:
        descend, form = self.beforeChild(None, expression, 0)
        return self.walk_expression(expression) if descend or form is None else form

    def _leaf(self, leaf: Any) -> Form:
        if isinstance(leaf, RandomParamData):
            return {self._keys.get(id(leaf)) or self._entry(leaf): 1.0}
        if leaf.is_variable_type() and not (self._fixed_are_constants and leaf.fixed):
            return {self.column(leaf): 1.0}
        value = leaf(exception=False)
        if value is None:
            raise ChanceError(f"{leaf.name} is fixed or a Param, and has no value. Give it one.")
        if leaf.is_parameter_type() and not leaf.is_constant():
            self.mutable_params[id(leaf)] = leaf
        return constant(_float(value))

    def _entry(self, entry: Any) -> tuple[Node, Node]:
        param = entry.parent_component()
        if not param.is_constructed():
            raise ChanceError(f"{param.name} is not constructed yet. Use a rule, or an instance.")
        if id(param) not in self._param_names:
            name = param.name
            while name in self.laws:  # from another model
                name += "'"
            self._param_names[id(param)], self.laws[name] = name, param._law
        node = self.algebra.make("data", value=(self._param_names[id(param)], entry._position))
        self._keys[id(entry)] = (node, UNIT)
        return node, UNIT

    def exitNode(self, node: Any, forms: list[Form]) -> Form:
        algebra = self.algebra
        if isinstance(node, numeric.SumExpression):
            return total(forms)
        if isinstance(node, numeric.ProductExpression):
            return algebra.multiply(*forms)
        if isinstance(node, numeric.NegationExpression):
            return scaled(forms[0], -1.0)
        if isinstance(node, numeric.DivisionExpression):
            if forms[1].keys() == {CONSTANT}:
                return {key: weight / forms[1][CONSTANT] for key, weight in forms[0].items()}
            return algebra.multiply(forms[0], algebra.power(forms[1], constant(-1.0)))
        if isinstance(node, numeric.PowExpression):
            return algebra.power(*forms)
        if node.is_named_expression_type():
            self._named[id(node)] = forms[0]
            return forms[0]
        if isinstance(node, relational.RangedExpression):
            tests = ["<" if strict else "<=" for strict in node.strict]
            return algebra.multiply(*(algebra.apply(tests[k], forms[k : k + 2]) for k in (0, 1)))
        return algebra.apply(_function_name(node), forms)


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
