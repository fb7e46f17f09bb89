"""RandomParam: a parameter that has a distribution instead of a value."""

from typing import Any, NoReturn

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.param import IndexedParam, Param, ParamData
from pyomo.core.base.set import Reals

from pyomo_chance.distributions.labels import Layout
from pyomo_chance.distributions.laws import Law
from pyomo_chance.distributions.scipy_laws import as_distribution
from pyomo_chance.errors import ChanceError
from pyomo_chance.modeling.construction import is_scalar, with_rollback


class RandomParamData(ParamData):
    """One entry. To Pyomo it is a mutable Param, so it stays symbolic; evaluating it raises."""

    __slots__ = ("_position",)

    def __call__(self, exception: Any = True) -> None:
        if exception is not False:
            self._refuse()

    def set_value(self, value: Any, idx: Any = None) -> NoReturn:
        raise ChanceError(f"{self.name} is random and takes no value. Change its distribution.")

    def _refuse(self) -> NoReturn:
        raise ChanceError(
            f"{self.name} is random and has no value. Use it inside a ChanceConstraint or "
            "expectation(...), not in an ordinary constraint, bound or objective."
        )


@ModelComponentFactory.register("A parameter that is drawn from a distribution.")
class RandomParam(Param):
    """RandomParam(*sets, distribution=...). Every use of one entry is the same draw.

    In an AbstractModel, `distribution` may be a function of the model that returns one.
    """

    def __new__(cls, *args: Any, **keywords: Any) -> Any:
        if cls is not RandomParam:
            return object.__new__(cls)
        return object.__new__(ScalarRandomParam if is_scalar(args) else IndexedRandomParam)

    def __init__(
        self, *sets: Any, distribution: Any = None, name: str | None = None, doc: str | None = None
    ) -> None:
        if distribution is None:
            raise ChanceError("RandomParam needs distribution=..., such as Scenarios(data).")
        is_rule = callable(distribution) and not hasattr(distribution, "rvs")
        self._distribution = distribution if is_rule else as_distribution(distribution)
        Param.__init__(self, *sets, mutable=True, domain=Reals, name=name, doc=doc)

    @property
    def distribution(self) -> Any:
        """The distribution. Setting another one affects later solves."""
        return self._distribution

    @distribution.setter
    def distribution(self, distribution: Any) -> None:
        distribution = as_distribution(distribution)
        if self._constructed:
            self._law: Law = distribution._bind(self._layout())
        self._distribution = distribution

    def _layout(self) -> Layout:
        if not self.is_indexed():
            return Layout(self.name, [None], ())
        if not self.index_set().isfinite():
            raise ChanceError(f"{self.name} needs a finite index set.")
        shape = tuple(len(part) for part in self.index_set().subsets())
        return Layout(self.name, list(self.index_set()), shape)

    def construct(self, data: Any = None) -> None:
        if self._constructed:
            return
        with_rollback(self, lambda: self._construct(data))

    def _construct(self, data: Any) -> None:
        if data:
            raise ChanceError(f"{self.name} is random and takes no values from a data file.")
        for anonymous in self._anonymous_sets or ():
            anonymous.construct()
        if callable(self._distribution):
            self._distribution = as_distribution(self._distribution(self.parent_block()))
        layout = self._layout()
        self._law = self._distribution._bind(layout)
        for position, index in enumerate(layout.labels):
            entry: Any = RandomParamData(self) if self.is_indexed() else self
            entry._index, entry._position = index, position
            self._data[index] = entry
        self._constructed = True

    def _getitem_when_not_present(self, index: Any) -> NoReturn:
        raise ChanceError(f"{self.name} has no entry {index!r}: it was declared before that index.")

    def _pprint(self) -> Any:
        header = [("Size", len(self)), ("Index", self._index_set if self.is_indexed() else None)]
        return header, self.items, ("Distribution",), lambda key, entry: [repr(self._distribution)]


class ScalarRandomParam(RandomParamData, RandomParam):
    def __init__(self, *args: Any, **keywords: Any) -> None:
        ParamData.__init__(self, component=self)
        RandomParam.__init__(self, *args, **keywords)
        self._index = UnindexedComponent_index


class IndexedRandomParam(RandomParam, IndexedParam):
    pass
