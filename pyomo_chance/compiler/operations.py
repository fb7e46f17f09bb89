"""The form of a Pyomo operation other than a sum or a product, from those of its operands."""

from typing import Any

from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from pyomo_chance.compiler.algebra import (
    CONSTANT,
    Algebra,
    Form,
    constant,
    is_constant,
    is_finite,
)
from pyomo_chance.errors import ChanceError
from pyomo_chance.expressions.tree import FUNCTIONS

_JUMPING = {"floor", "ceil", "<", "<=", "=="}


def operation(algebra: Algebra, node: Any, forms: list[Form]) -> Form:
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
