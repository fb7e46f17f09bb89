"""Puts forms in the place of variables, and makes the columns that this takes."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_chance.arrays import Floats, Ints, Matrix, from_entries
from pyomo_chance.compiler.algebra import (
    DATA,
    PIECES,
    Algebra,
    Form,
    as_arrays,
    as_forms,
    constant,
    scaled,
    total,
)
from pyomo_chance.compiler.walker import Walker
from pyomo_chance.compiler.writer import PYOMO_FUNCTIONS
from pyomo_chance.expressions.tree import Node, fold, in_order, leaves

Entry = Callable[[str, int], Form]  # what stands for an entry of a random parameter


class Among(dict[int, bool]):
    """Tells, by a term's key, whether one of these columns stands in it."""

    def __init__(self, algebra: Algebra, columns: Collection[int]) -> None:
        self._algebra, self._columns = algebra, set(columns)

    def __missing__(self, key: int) -> bool:
        found = self[key] = not self._columns.isdisjoint(_columns_of(key, self._algebra))
        return found

    def are_in(self, form: Form) -> bool:
        return bool(self._columns) and any(map(self.__getitem__, form))

    def split(self, form: Form) -> tuple[Form, Form]:
        """The terms with them, and the others."""
        own = {key: weight for key, weight in form.items() if self[key]}
        return own, {key: weight for key, weight in form.items() if key not in own}


def _columns_of(key: int, algebra: Algebra) -> list[int]:
    basis = key % DATA
    return leaves([algebra.basis(basis)], "variable") if basis >= PIECES else [basis - 1]


def columns_in(forms: Iterable[Form], algebra: Algebra) -> list[int]:
    keys = set().union(*forms)
    return sorted({column for key in keys for column in _columns_of(key, algebra)} - {-1})


def rebuilt(
    order: Iterable[Node], target: Algebra, columns: Mapping[int, Form], entry: Entry | None
) -> dict[Node, Form]:
    """The form of each node. They come after their operands."""
    made: dict[Node, Form] = {}
    for node in order:
        operands = [made[arg] for arg in node.args]
        if node.op == "variable":
            form = columns.get(node.value, {node.value + 1: 1.0})
        elif node.op == "data":
            form = entry(*node.value) if entry else {target.entry(*node.value): 1.0}
        elif node.op == "constant":
            form = constant(node.value)
        elif node.op == "sum":
            form = total([constant(node.value[1]), *map(scaled, operands, node.value[0])])
        elif node.op in ("product", "power"):
            form = (target.multiply if node.op == "product" else target.power)(*operands)
        else:
            form = target.apply(node.op, operands)
        made[node] = form
    return made


def substituted(
    forms: Sequence[Form],
    algebra: Algebra,
    columns: Mapping[int, Form],
    target: Algebra | None = None,
    entry: Entry | None = None,
) -> list[Form]:
    """With `columns` replaced, all at once. In its own algebra, an untouched form stays itself."""
    among, result = Among(algebra, columns), list(forms)
    chosen = [k for k, form in enumerate(forms) if target or among.are_in(form)]
    if not chosen:
        return result
    rows, keys, weights = as_arrays([forms[k] for k in chosen])
    used, position = np.unique(keys, return_inverse=True)
    moved = {key: algebra.factors(key) for key in used.tolist() if target or among[key]}
    target = target or algebra
    made = rebuilt(in_order(n for pair in moved.values() for n in pair), target, columns, entry)

    def image(key: int) -> Form:
        if key not in moved:
            return {key: 1.0}
        feature, basis = map(made.__getitem__, moved[key])
        return target.multiply(feature, basis) if key >= DATA else basis

    images, bases = as_matrix(*as_arrays(list(map(image, used.tolist()))), len(used))
    given = from_entries(rows, position, weights, (len(chosen), len(used)))
    for k, form in zip(chosen, as_forms(product(given, images), bases)):
        result[k] = form
    return result


def as_matrix(rows: Ints, keys: Ints, weights: Floats, height: int) -> tuple[Matrix, Ints]:
    """Terms as a matrix, and the key of each of its columns. Like terms add up."""
    used, position = np.unique(keys, return_inverse=True)
    return from_entries(rows, position, weights, (height, len(used))), used


def product(left: Matrix, right: Matrix, noise: float = 1e-12) -> Matrix:
    """Without the entries that cancel but for rounding."""
    whole = left @ right
    kept = whole.multiply(abs(whole) > noise * (abs(left) @ abs(right))).tocsr()
    kept.eliminate_zeros()
    return kept


def as_pyomo(forms: Sequence[Form], walker: Walker) -> list[Any]:
    nodes = list(map(walker.algebra.node, forms))
    made = fold(nodes, walker.variables.__getitem__, walker.entry_at, PYOMO_FUNCTIONS)
    return [made[node] for node in nodes]


class NewColumns:
    """Each is a Pyomo variable of no block, so that a solution loads into it."""

    def __init__(self, walker: Walker) -> None:
        self._walker = walker
        self.components: list[Any] = []

    def add(self, name: str, count: int, over: Sequence[int] = (), **keywords: Any) -> Ints:
        """Returns their keys. The first ones take over the columns in `over`."""
        if not count:
            return np.zeros(0, np.intp)
        variable = pyo.Var(range(count), name=f"{name}_{len(self.components)}", **keywords)
        variable.construct()
        self.components.append(variable)
        for column, member in zip(over, variable.values()):
            self._walker.put(column, member)
        return np.array(list(map(self._walker.column, variable.values())))

    def idle(self, columns: Sequence[int]) -> None:
        """For columns whose variables have left the forms."""
        self.add("unused", len(columns), columns, bounds=(0, 0), initialize=0)
