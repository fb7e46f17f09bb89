"""Turns each chance constraint that has a deterministic equivalent into ordinary rows."""

from dataclasses import replace

from pyomo_chance.formulations.quantile import rows_at_quantiles, write_quantile
from pyomo_chance.formulations.socp import conic_misfit, write_socp
from pyomo_chance.problem.chance import Chance, LawChance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.probability.gaussian import GaussianRows
from pyomo_chance.problem.problem import Problem
from pyomo_chance.run.state import Run

_NAMES_SHOWN = 4


def apply_closed_forms(run: Run) -> None:
    """The problem keeps checking them in their original form."""
    problem = run.problem
    base, settled, reasons = problem.base, [], {}
    for chance in problem.all_chances:
        extension = Extension(base.width)
        reason = _write(extension, chance, run)
        if reason is not None:
            base = extension.applied_to(base)
            settled.append(chance)
            reasons[chance.name] = reason
    for reason in dict.fromkeys(reasons.values()):
        run.note(f"{listed([name for name in reasons if reasons[name] == reason])}: {reason}.")
    run.problem = replace(
        problem,
        base=base,
        chances=tuple(chance for chance in problem.chances if chance.name not in reasons),
        laws=tuple(law for law in problem.laws if law.name not in reasons),
        settled=(*problem.settled, *settled),
        is_restricted=problem.is_restricted or any(map(_loses_points, settled)),
    )


def moments_have_a_cone(problem: Problem) -> str | None:
    """A need: such data cannot be sampled instead."""
    for law in problem.laws:
        if law.rows.has_moments and not _has_cone(law):
            return conic_misfit(law) or f"{law.name} has Moments in a row that is nonlinear in x"
    return None


def listed(names: list[str]) -> str:
    rest = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + rest


def _write(extension: Extension, chance: Chance, run: Run) -> str | None:
    if isinstance(chance, LawChance) and _has_cone(chance):
        write_socp(extension, chance, run.lowering)
        if _loses_points(chance):
            return "several rows under Moments, so cones that share the risk, which is safe only"
        data = "known moments" if chance.rows.has_moments else "normal data"
        return f"one row that is affine in {data}, so a cone is exact"
    rows = rows_at_quantiles(chance)
    if rows is None:
        return None
    write_quantile(extension, rows)
    return "one row with one random term, so a quantile is exact"


def _has_cone(law: LawChance) -> bool:
    fits = law.is_affine and conic_misfit(law) is None
    return fits and (law.rows.has_moments or len(GaussianRows(law).random) <= 1)


def _loses_points(chance: Chance) -> bool:
    return isinstance(chance, LawChance) and len(GaussianRows(chance).random) > 1
