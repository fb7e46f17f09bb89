"""ccp_adm: Bai, Sun, Sun and Zheng's alternating direction method (their Algorithm 1).

With rows g <= 0 and copies y of their values, it alternates on the augmented Lagrangian
f(x) + multipliers.(g(x) - y) + rho |g(x) - y|^2 / 2, where y <= 0 but in dropped scenarios.
Beyond the paper, rows and rho are scaled from the data, rho grows, and the last choice of
scenarios is polished, since the iterates themselves are not feasible.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Mask, Matrix, from_entries
from pyomo_chance.backends.base import Backend, Status
from pyomo_chance.problem import needs
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.run import options
from pyomo_chance.run.method import Method
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.cvar import cvar_solution, safest_point
from pyomo_chance.steps.polish import polish, polish_integers
from pyomo_chance.steps.relaxation import is_proven_infeasible, solve_without_chances
from pyomo_chance.steps.restriction import Choice, choice_at
from pyomo_chance.steps.start import starting_point
from pyomo_chance.steps.swap import SwapSearch, Unbounded

# After each stage the choice is tried with a solve, and rho grows unless the user gave it.
_STAGE, _GROWTH = 15, 1.5
# The first rho lets the first step move the rows by this many of their spreads.
_FIRST_MOVE = 0.1
# By this stage a growing rho keeps x from moving.
_LAST_STAGE = 35
# So many stages on one choice leave nothing that polishing would not give.
_SETTLED_STAGES = 3
_SWAP_SOLVES, _KICKS = 800, 8


def solve_adm(run: Run) -> Stop:
    if solve_without_chances(run).status is Status.INFEASIBLE:
        return Stop.INFEASIBLE
    if run.is_closed:
        return Stop.FINISHED
    start = cvar_solution(run, integers=False).x
    start = safest_point(run) if start is None else start
    start = starting_point(run) if start is None else start
    run.log("start")
    search = SwapSearch(run)
    try:
        choice, stop = alternate(run, start[: run.problem.base.width], search)
        choice = polish(search, choice, _swap_solves(run), _KICKS).choice
        if run.problem.base.has_integers:
            polish_integers(run, choice)
    except Unbounded:
        return Stop.UNBOUNDED
    if run.x is None:
        return Stop.INFEASIBLE if is_proven_infeasible(run) else Stop.FINISHED
    return Stop.FINISHED if stop is Stop.CONVERGED and run.problem.base.has_integers else stop


def _swap_solves(run: Run) -> float:
    """Fewer where a large Hessian or many rows make each of them dear."""
    hessian = run.problem.base.hessian
    size = sum(chance.rows.count * chance.rows.height for chance in run.problem.chances)
    return _SWAP_SOLVES / max(1.0, (size + (0 if hessian is None else hessian.nnz)) / 40_000)


def alternate(run: Run, x: Floats, search: SwapSearch) -> tuple[Choice, Stop]:
    """Algorithm 1, with integers relaxed. Returns the best choice of scenarios that it met."""
    base = run.problem.base
    copies = [_Copies(chance, x) for chance in run.problem.chances]
    adapts, kappa = run.options["rho"] is None, run.options["kappa"]
    gram = sum((copy.gram() for copy in copies), sparse.csr_array((base.width, base.width)))
    unit, pairs = abs(run.problem.sign), sum(copy.values.size for copy in copies)
    rho = _first_rho(run, x, gram, pairs) if adapts else run.options["rho"] / unit
    step, stages = _x_step(run, gram, rho), _Stages(search)
    choice, stop = choice_at(run, x), Stop.CONVERGED
    for iteration in range(1, run.options["max_iterations"] + 1):
        choice = [copy.choose(rho) for copy in copies]
        step.set_cost(base.cost + sum(copy.pull(x, rho) for copy in copies) - rho * (gram @ x))
        solution = step.solve(x)
        run.clock.check()
        if solution.x is None:
            break
        x = solution.x
        residual = sum(copy.update(x, kappa * rho) for copy in copies)
        run.offer(x)
        objective = run.problem.sign * base.objective(x)
        run.log("adm", iteration=iteration, objective=objective, residual=residual, rho=unit * rho)
        if residual <= run.options["tolerance"]:
            break
        if iteration % _STAGE == 0:
            if stages.is_last(choice, base.objective(x)) and adapts:
                break
            if adapts:
                rho *= _GROWTH
                step = _x_step(run, gram, rho)
    else:
        stop = Stop.ITERATIONS
    search.attempt(choice)
    if run.x is not None:
        search.attempt(choice_at(run, run.x))
    return choice if search.best is None else search.best.choice, stop


class _Stages:
    """Tries each stage's choice, so that there are feasible points long before the end."""

    def __init__(self, search: SwapSearch) -> None:
        self._search = search
        self._choice: Choice = []
        self._count = self._unchanged = 0
        self._was_below = False

    def is_last(self, choice: Choice, objective: float) -> bool:
        """Iterates near a feasible value from below. Past it, rho has outrun the multipliers."""
        is_same = bool(self._choice) and all(map(np.array_equal, self._choice, choice))
        if not is_same:
            self._search.attempt(choice)
        self._choice, self._count = choice, self._count + 1
        self._unchanged = self._unchanged + 1 if is_same else 0
        best = self._search.best
        is_past = best is not None and objective > best.value + 0.01 * abs(best.value)
        has_overshot = is_past and self._was_below
        self._was_below |= best is not None and objective < best.value
        return has_overshot or self._unchanged >= _SETTLED_STAGES or self._count >= _LAST_STAGE


def _first_rho(run: Run, x: Floats, gram: Matrix, pairs: int) -> float:
    """Found by trial steps. The penalty holds every row near its last value, so a step's length
    falls in proportion to rho."""
    base = run.problem.base
    rho = (float(np.abs(base.gradient(x) * x).sum()) or 1.0) / pairs
    for _ in range(4):
        step = _x_step(run, gram, rho)
        step.set_cost(base.cost - rho * (gram @ x))
        reached = step.solve(x).x
        move = (
            0.0 if reached is None else np.sqrt(abs((reached - x) @ gram @ (reached - x)) / pairs)
        )
        if not move:
            break
        rho *= float(np.clip(move / _FIRST_MOVE, 0.05, 100))
        if 0.3 < move / _FIRST_MOVE < 3:
            break
    return rho


def _x_step(run: Run, gram: Matrix, rho: float) -> Backend:
    """Subproblem (4), but for its linear cost, which changes in every iteration."""
    base = run.problem.base.relaxed()
    hessian = rho * gram if base.hessian is None else base.hessian + rho * gram
    return run.backends.open(replace(base, hessian=hessian if hessian.nnz else None))


class _Copies:
    """One chance constraint's y and multipliers. Each row counts in units of its spread."""

    def __init__(self, chance: ScenarioChance, x: Floats) -> None:
        self.rows, self.budget = chance.affine, chance.budget
        values, sizes = self.rows.values(x), self.rows.typical_sizes(x)
        spread = values.std(axis=0)
        self.units = np.where(spread > 1e-6 * sizes, spread, sizes)
        self.values = values / self.units
        self.multipliers = np.zeros_like(values)
        self.y = np.zeros_like(values)

    def gram(self) -> Matrix:
        """The sum of a a' over all rows a."""
        shape = (self.rows.width, self.rows.width)
        parts = []
        for row, unit in enumerate(self.units):
            matrix = self.rows.one_row(row)[0] / unit
            columns = np.unique(matrix.indices)
            block = matrix[:, columns]
            block = block.toarray() if block.nnz > 0.05 * np.prod(block.shape) else block
            product = sparse.coo_array(block.T @ block)
            parts.append((columns[product.row], columns[product.col], product.data))
        rows, columns, values = map(np.concatenate, zip(*parts))
        return from_entries(rows, columns, values, shape)

    def choose(self, rho: float) -> Mask:
        """Subproblem (5): by sorting for equal probabilities, else by the knapsack (9).

        The paper's lower bounds d are taken as minus infinity, so that none is needed.
        """
        target = self.values + self.multipliers / rho
        excess = np.maximum(target, 0.0)
        dropped, _ = self.budget.best_to_drop(np.einsum("ij,ij->i", excess, excess))
        excess[dropped] = 0.0
        self.y = target - excess
        return dropped

    def pull(self, x: Floats, rho: float) -> Floats:
        """The gradient at x of the multiplier and penalty terms."""
        return self.rows.gradient(x, (self.multipliers + rho * (self.values - self.y)) / self.units)

    def update(self, x: Floats, step: float) -> float:
        """Steps 3 and 4: returns the squared residual."""
        self.values = self.rows.values(x) / self.units
        residual = self.values - self.y
        self.multipliers += step * residual
        return float(np.vdot(residual, residual))


ADM = Method(
    name="ccp_adm",
    summary="The alternating direction method of Bai, Sun, Sun and Zheng.",
    solve=solve_adm,
    needs=(needs.samplable, needs.affine_rows, needs.smooth_functions, needs.convex_objective),
    options={
        "rho": options.positive(None),
        "kappa": options.positive(0.1),
        "tolerance": options.nonnegative(1e-6),
        "max_iterations": options.whole(2000),
    },
    samples=10_000,
)
