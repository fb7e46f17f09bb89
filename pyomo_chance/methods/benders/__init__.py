"""ccp_benders: the branch-and-cut of Ahmed, Luedtke, Song and Xie's appendix, for (21) and (25).

The master holds x, the objective and the indicators. Cuts from the scenarios' subproblems stand
for the copies u and w. The heuristic gives the first point, the root's cuts come from iterating
(24), and one SCIP tree does the rest. Beyond the paper, the incumbent helps to strengthen M.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Status
from pyomo_chance.backends.parallel import Workers
from pyomo_chance.bounds.grouping import no_chance
from pyomo_chance.bounds.hull_master import Master
from pyomo_chance.bounds.primal import climb_by_cuts
from pyomo_chance.methods.bisection import bisect
from pyomo_chance.problem import needs
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.links import levered_rows, with_short_links
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.size import require_formulation_fits
from pyomo_chance.run import options
from pyomo_chance.run.method import Method
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.tightening.big_m import HUGE, BigM, derive_big_m, require_finite
from pyomo_chance.tightening.by_subproblems import is_affordable, strengthenings
from pyomo_chance.tightening.lattice import rounded_up
from pyomo_chance.tightening.objective_quantile import quantile_bound
from pyomo_chance.tightening.valid_rows import Strengthened, with_valid_rows
from pyomo_chance.tightening.with_incumbent import ObjectiveCut, under_cut

_COARSE_GAP = 1e-3


def solve_benders(run: Run) -> Stop:
    base = run.problem.base
    chance = run.problem.chances[0] if run.problem.chances else no_chance(base.width)
    size = max(chance.affine.nonzeros, chance.rows.count * base.width)
    require_formulation_fits(chance.name, BENDERS.name, size, run.options["size_limit"])
    stop = Stop.FINISHED
    with run.for_at_most(run.clock.remaining / 4):
        stop = bisect(run, integer_steps=False)
    if stop in (Stop.INFEASIBLE, Stop.UNBOUNDED) or run.is_closed:
        return stop
    return _branch_and_cut(run, chance)


def _branch_and_cut(run: Run, chance: ScenarioChance) -> Stop:
    from pyomo_chance.methods.benders.tree import search_tree  # SCIP is slow to import

    ceiling = _ceiling(run)
    valid, big_m = _strengthened(run, chance, ceiling)
    workers = Workers(run.backends, run.threads, run.options["executor"])

    def report(bound: float) -> None:
        run.raise_bound(rounded_up(min(bound, ceiling), run.problem.base))

    lowest = quantile_bound(valid.light.relaxed(), chance, workers, report)
    if lowest == -math.inf:
        lowest = quantile_bound(valid.region.relaxed(), chance, workers, report)
    if lowest == -math.inf:
        return _without_bound(run, chance, big_m)
    run.log("quantile")
    with_objective = run.options["form"] == "hull_quantile"
    master = Master(valid, chance, workers, with_objective)
    if not run.is_closed and lowest < math.inf:
        if with_objective:
            lowest = climb_by_cuts(master, lowest, report, run.cutoff, tolerance=1e-5)
        else:
            lowest = max(lowest, master.value_at(report=report))
        run.log("root", cuts=len(master.pool))
    if not run.is_closed and lowest < math.inf:
        solution = search_tree(run, master, valid, chance, lowest, _start(run, master, chance))
        run.offer(solution)
        if solution.status is not Status.FAILED and not levered_rows(valid.light).any():
            report(master.offset + master.unit * solution.bound)
        elif run.value < ceiling and not run.is_closed:  # a better point makes every M smaller
            return _branch_and_cut(run, chance)
        elif not run.is_closed:
            run.note(
                "The tree's bound does not count: SCIP met numerical trouble, or an integer has a "
                "huge coefficient. Tighten the bounds of the variables, or use the solver ccp."
            )
        run.log("tree")
    return Stop.INFEASIBLE if run.x is None and run.bound == math.inf else Stop.FINISHED


def _ceiling(run: Run) -> float:
    """The search covers the points up to this objective. A coarse gap lets it be well below the
    incumbent's, which makes every M smaller."""
    return run.cutoff if run.options["rel_gap"] >= _COARSE_GAP else run.value


def _strengthened(run: Run, chance: ScenarioChance, ceiling: float) -> tuple[Strengthened, BigM]:
    """For the points up to the ceiling."""
    cut = ObjectiveCut.at(run.problem.base, run.x)
    cut = cut and replace(cut, limit=cut.limit - (run.value - ceiling))
    region = with_short_links(under_cut(run.problem.base, cut))
    found: tuple[Program, BigM] | None = None
    if run.options["strengthen"]:
        with run.for_at_most(run.clock.remaining / 3):
            workers = Workers(run.backends, run.threads, run.options["executor"])
            if is_affordable(region, chance, workers):
                for tighter in strengthenings(region, chance, workers):
                    found = tighter
            else:
                found = region, derive_big_m(region, chance, run.backends, True, run.threads)
    region, big_m = found or (region, derive_big_m(region, chance, run.backends, False))
    valid = with_valid_rows(region, chance, big_m)
    run.log("strengthen", rows=int(np.count_nonzero(big_m.values > 0)))
    # A huge M would only spoil the LPs. Branching enforces such a row.
    return replace(
        valid, big_m=np.where(valid.big_m > HUGE * big_m.sizes, np.inf, valid.big_m)
    ), big_m


def _without_bound(run: Run, chance: ScenarioChance, big_m: BigM) -> Stop:
    """If every row has an M, a direction of descent keeps every scenario. Any point then proves
    the problem unbounded."""
    reason = "ccp_benders has no bound on the objective, and {row} can grow without limit."
    require_finite(big_m, run.problem, chance, reason)
    search = run.on(replace(run.problem, base=run.problem.base.with_cost(0.0)))
    stop = Stop.FINISHED if run.x is not None else _branch_and_cut(search, chance)
    return stop if run.x is None and search.x is None else Stop.UNBOUNDED


def _start(run: Run, master: Master, chance: ScenarioChance) -> Floats | None:
    if run.x is None:
        return None
    return np.concatenate([run.x, [master.scaled(run.value)], chance.rows.failing(run.x)])


def at_most_one_chance_constraint(problem: Problem) -> str | None:
    return needs.one_chance_constraint(problem) if problem.all_chances else None


BENDERS = Method(
    name="ccp_benders",
    summary="The branch-and-cut of Ahmed, Luedtke, Song and Xie, with Benders cuts of the hull.",
    solve=solve_benders,
    needs=(
        needs.samplable,
        needs.affine_rows,
        needs.linear_objective,
        needs.linear_constraints,
        at_most_one_chance_constraint,
    ),
    options={
        "form": options.choice("hull_quantile", "hull_quantile", "hull"),
        "strengthen": options.flag(True),
    },
    samples=1000,
)
