"""Makes ordinary solvers and writers refuse a chance constraint, which they would else ignore."""

from typing import Any, NoReturn

from pyomo.core.base.constraint import ScalarConstraint

from pyomo_chance.errors import ChanceError


class Guard(ScalarConstraint):
    """A Constraint, since every solver reads those, that raises when it is read."""

    def __init__(self) -> None:
        super().__init__()
        self._data[None] = self

    def construct(self, data: Any = None) -> None:
        self._constructed = True

    def _refuse(self, *args: Any, **keywords: Any) -> NoReturn:
        raise ChanceError(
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
