"""A ChanceConstraint's forms, and the arrays that they become once all columns are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats, Matrix, from_entries, sums_by
from pyomo_chance.compiler.algebra import UNIT, Form, is_affine, scaled, total
from pyomo_chance.compiler.walker import Walker
from pyomo_chance.distributions.laws import Law
from pyomo_chance.errors import ChanceError
from pyomo_chance.expressions.tree import Node, leaves
from pyomo_chance.modeling.chance_constraint import ChanceConstraintData
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.chance import Chance, ScenarioChance, chance_of
from pyomo_chance.problem.rows.curved import ListedRows
from pyomo_chance.problem.rows.factored import ONE, Terms
from pyomo_chance.problem.rows.random import RandomRows
from pyomo_chance.problem.rows.scenario import ScenarioRows, StackedRows


@dataclass(frozen=True)
class WalkedChance:
    constraint: ChanceConstraintData
    forms: list[list[Form]]  # of rows <= 0; one list, or one for each scenario

    @classmethod
    def of(cls, constraint: ChanceConstraintData, walker: Walker) -> "WalkedChance":
        name = constraint.name

        def form(row: Any) -> Form:
            where = f"row {row.relation} of {name}"
            larger = walker.form(row.larger, where)
            return total([walker.form(row.smaller, where), scaled(larger, -1.0)])

        return cls(constraint, [list(map(form, rows)) for rows in constraint._declaration.rows])

    def compiled(self, walker: Walker) -> Chance:
        constraint, declaration = self.constraint, self.constraint._declaration
        relations = [row.relation for row in max(declaration.rows, key=len)]
        if declaration.scenarios is None:
            rows = _random_rows(constraint.name, self.forms[0], walker.laws, len(walker.variables))
            return chance_of(rows, constraint.risk, relations)
        budget = Budget(declaration.probabilities(constraint.name), constraint.risk)
        stacked = self._stacked(walker)
        return ScenarioChance(constraint.name, stacked, budget, relations, declaration.scenarios)

    def _stacked(self, walker: Walker) -> ScenarioRows:
        """A scenario with fewer rows than others repeats its first, which changes nothing."""
        height = max(map(len, self.forms))
        forms = [form for rows in self.forms for form in rows + rows[:1] * (height - len(rows))]
        name = self.constraint.name
        if random := random_params(forms):
            raise ChanceError(
                f"{name} has scenarios= and also the random parameter {random[0]}. Use one of "
                "the two: index that data by scenario too, or leave scenarios= out."
            )
        width = len(walker.variables)
        if not all(map(is_affine, forms)):
            return ListedRows(tuple(map(walker.algebra.node, forms)), len(self.forms), width)
        return StackedRows(*linear_rows(forms, width), len(self.forms))


def random_params(forms: Sequence[Form]) -> list[str]:
    nodes = {node for form in forms for key in form for node in key if node.has_data}
    return sorted({name for name, _ in leaves(nodes, "data")})


def linear_rows(forms: Sequence[Form], width: int) -> tuple[Matrix, Floats]:
    """Affine forms without data, as matrix @ x + constants."""
    rows = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
    columns = np.array([ONE if basis is UNIT else basis.value for f in forms for _, basis in f])
    weights = np.array([weight for form in forms for weight in form.values()])
    constant = columns == ONE
    constants = sums_by(rows[constant], weights[constant], len(forms))
    shape = (len(forms), width)
    return from_entries(rows[~constant], columns[~constant], weights[~constant], shape), constants


def _random_rows(name: str, forms: list[Form], laws: Mapping[str, Law], width: int) -> RandomRows:
    keys = [key for form in forms for key in form]
    found = dict.fromkeys(feature for feature, _ in keys if feature is not UNIT)
    raw = sorted((node for node in found if node.op == "data"), key=lambda node: node.value)
    features = (*raw, *(node for node in found if node.op != "data"))
    bases = dict.fromkeys(basis for _, basis in keys if basis is not UNIT)
    pieces = tuple(node for node in bases if node.op != "variable")
    feature_of: dict[Node, int] = {UNIT: ONE, **{node: k for k, node in enumerate(features)}}
    column_of: dict[Node, int] = {node: node.value for node in bases}
    column_of |= {UNIT: ONE, **{node: width + k for k, node in enumerate(pieces)}}
    terms = Terms(
        row=np.repeat(np.arange(len(forms)), [len(form) for form in forms]),
        feature=np.array([feature_of[feature] for feature, _ in keys], dtype=np.intp),
        column=np.array([column_of[basis] for _, basis in keys], dtype=np.intp),
        coefficient=np.array([weight for form in forms for weight in form.values()], dtype=float),
        height=len(forms),
        feature_count=len(features),
    )
    used = {param: laws[param] for param in random_params(forms)}
    return RandomRows(name, terms, features, pieces, used, width)
