"""Makes solvers and writers refuse a chance constraint that they would ignore or misread."""

from collections.abc import Iterable
from typing import Any, NoReturn

from pyomo.core.base.constraint import Constraint, ConstraintData, ScalarConstraint
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import ActiveIndexedComponent
from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_chance.errors import ChanceError
from pyomo_chance.modeling.graph import in_order


class Guard(ScalarConstraint):
    """A Constraint, since every solver reads those, that raises when it is read."""

    _rule = None

    def __init__(self) -> None:
        # Past Constraint's own, whose search for a rule adds up over thousands of members.
        ConstraintData.__init__(self, component=self)
        ActiveIndexedComponent.__init__(self, ctype=Constraint)
        self._index = UnindexedComponent_index
        self._data[None], self._constructed = self, True

    def construct(self, data: Any = None) -> None:
        pass

    def _refuse(self, *args: Any, **keywords: Any) -> NoReturn:
        raise ChanceError(self.refusal)

    @property
    def refusal(self) -> str:
        return (
            f"{self.parent_block().name} is a chance constraint, which this solver or writer "
            "cannot read. Transform it first, as in TransformationFactory('ccp.bigm')"
            ".apply_to(model), or use a ccp solver, as in SolverFactory('ccp')."
        )

    body = expr = lower = upper = lb = ub = equality = property(_refuse)
    to_bounded_expression = _refuse

    def _pprint(self) -> Any:
        return [("Active", self.active)], lambda *sort: [], ("Body",), lambda key, value: []

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        pass


class ChangeGuard(Guard):
    """Inactive until a named Expression changes that a transformation has written out."""

    def __init__(self, named: Iterable[Any] = ()) -> None:
        super().__init__()
        self._seen = [(expression, expression.arg(0)) for expression in named]

    def _changed(self) -> list[Any]:
        return [
            named
            for named, seen in self._seen
            if named.arg(0) is not seen
            and not (_are_numbers(seen, named.arg(0)) and named() == seen)
        ]

    @property
    def active(self) -> bool:
        return bool(self._active and self._changed())

    @property
    def refusal(self) -> str:
        owner = self.parent_block().parent_block()
        name = "the model" if owner.parent_block() is None else owner.name
        return (
            f"{self._changed()[0].name} has changed since {name} was "
            "transformed, so its rows are out of date. Transform a fresh clone after each change, "
            "or use a ccp solver on the model as it was declared."
        )


def _are_numbers(*values: Any) -> bool:
    """Pickling keeps the identity of expressions, but not that of numbers."""
    return all(isinstance(value, int | float) for value in values)


def named_expressions(roots: Iterable[Any]) -> list[Any]:
    found = in_order(roots, lambda node: () if isinstance(node, LinearExpression) else node.args)
    return [node for node in found if node.is_named_expression_type()]
