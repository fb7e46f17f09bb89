"""The error for a method or formulation that does not fit a model: why, and which do."""

from pyomo_chance.errors import ChanceError
from pyomo_chance.formulations.base import Formulation
from pyomo_chance.formulations.catalog import FORMULATIONS
from pyomo_chance.problem.needs import unmet
from pyomo_chance.problem.problem import Problem
from pyomo_chance.run.method import Method
from pyomo_chance.solving.catalog import METHODS


def require_fit(chosen: Method | Formulation, problem: Problem) -> None:
    reason = unmet(chosen.needs, problem)
    if reason is None:
        return
    remedies = []
    for kind, catalog in (("solver", METHODS), ("transformation", FORMULATIONS)):
        if names := [other.name for other in catalog if unmet(other.needs, problem) is None]:
            remedies.append(f"the {kind} {', '.join(names)}")
    remedy = (
        f"Use {'; or '.join(remedies)}." if remedies else "Nothing here fits; change that part."
    )
    raise ChanceError(f"{chosen.name} does not fit this model: {reason}. {remedy}")
