"""Refuses a model with components that the solvers cannot read, and says what removes them."""

from typing import Any

import pyomo.environ as pyo

from pyomo_chance.compiler.contents import Contents
from pyomo_chance.errors import ChanceError
from pyomo_chance.modeling.guard import ChangeGuard

# What a solver reads, or may pass over without changing the problem.
_READABLE = {
    *(pyo.Block, pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression),
    *(pyo.Constraint, pyo.Objective, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck),
    *(pyo.ExternalFunction, pyo.BooleanVar),
}

_DISJUNCTIVE = (
    "Apply TransformationFactory('gdp.bigm') first; it needs bounds on the variables. If a chance "
    "constraint stands inside a Disjunct, apply ccp.bigm before that."
)
_DYNAMIC = (
    "Discretize the model first, with TransformationFactory('dae.finite_difference') or "
    "'dae.collocation'."
)
# By the type's name, which spares the import of each package. What comes first may hold the rest.
_REMEDIES = {
    "DerivativeVar": _DYNAMIC,
    "Integral": _DYNAMIC,
    "Arc": "Apply TransformationFactory('network.expand_arcs') first.",
    "Complementarity": (
        "Apply TransformationFactory('mpec.simple_disjunction') and then 'gdp.bigm' first; the "
        "second needs bounds on the variables."
    ),
    "Disjunction": _DISJUNCTIVE,
    "Disjunct": _DISJUNCTIVE,
    "LogicalConstraint": (
        "Apply TransformationFactory('contrib.logical_to_disjunctive') and then 'gdp.bigm' first."
    ),
    "SOSConstraint": (
        "Write it with binaries (in a Piecewise, pw_repn='INC'), or apply ccp.bigm and use a "
        "solver that takes such sets, as SolverFactory('scip_direct') does."
    ),
}


def require_readable(model: Any, contents: Contents) -> None:
    blocks = contents.blocks
    for block in blocks:
        if isinstance(guard := block.component("unchanged"), ChangeGuard) and guard.active:
            raise ChanceError(guard.refusal)
    ctypes = set().union(*(b.collect_ctypes(active=True, descend_into=False) for b in blocks))
    found = {ctype.__name__: ctype for ctype in ctypes - _READABLE}
    # A type that cannot be deactivated, such as a Port, states no condition of its own.
    others = sorted(name for name, ctype in found.items() if hasattr(ctype, "deactivate"))
    for kind in filter(found.__contains__, [*_REMEDIES, *others]):
        for component in model.component_data_objects(found[kind], active=True):
            remedy = _REMEDIES.get(kind, "Transform it into ordinary constraints first.")
            raise ChanceError(
                f"{component.name} is of the type {kind}, which the ccp solvers cannot read. "
                f"{remedy}"
            )
