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
from pyomo_chance.methods import options
from pyomo_chance.methods.cvar import cvar_solution
from pyomo_chance.methods.polish import polish, polish_integers
from pyomo_chance.methods.relaxation import is_proven_infeasible, solve_without_chances
from pyomo_chance.methods.restriction import Choice, choice_at
from pyomo_chance.methods.run import Method, Run, Stop
from pyomo_chance.methods.swap import SwapSearch, Unbounded
from pyomo_chance.problem import needs
from pyomo_chance.problem.chance import ScenarioChance

# Every _STAGE iterations rho grows by _GROWTH, unless the user gave it.
_STAGE, _GROWTH = 20, 1.5
_RHO = 1.0
_SWAP_SOLVES = 1000


def solve_adm(run: Run) -> Stop:
    relaxed = solve_without_chances(run)
    if relaxed.status is Status.INFEASIBLE:
        return Stop.INFEASIBLE
    if run.is_closed:
        return Stop.FINISHED
    cautious = cvar_solution(run, integers=False)
    start = next(
        (s.x for s in (cautious, relaxed) if s.x is not None), run.problem.base.near_origin
    )
    start = start[: run.problem.base.width]
    run.log("start")
    choice, ran_out = alternate(run, start, relaxed.value)
    try:
        outcome = polish(SwapSearch(run), choice, _SWAP_SOLVES)
        if run.problem.base.has_integers:
            polish_integers(run, outcome.choice)
    except Unbounded:
        return Stop.UNBOUNDED
    if run.x is None:
        return Stop.INFEASIBLE if is_proven_infeasible(run) else Stop.FINISHED
    if ran_out:
        return Stop.ITERATIONS
    return Stop.CONVERGED


def alternate(run: Run, x: Floats, relaxed_value: float) -> tuple[Choice, bool]:
    """Algorithm 1. Returns the last choice, and whether the iterations ran out."""
    copies = [_Copies(chance, x) for chance in run.problem.chances]
    given_rho, kappa = run.options["rho"], run.options["kappa"]
    rho = given_rho or _first_rho(run, x, relaxed_value, copies)
    gram = sum(copy.gram() for copy in copies)
    step = _x_step(run, gram, rho)
    choice = choice_at(run, x)
    for iteration in range(1, run.options["max_iterations"] + 1):
        choice = [copy.choose(rho) for copy in copies]
        pull = sum(copy.pull(x, rho) for copy in copies)
        step.set_cost(run.problem.base.cost + pull - rho * (gram @ x))
        solution = step.solve(x)
        run.clock.check()
        if solution.x is None:
            break
        x = solution.x
        residual = sum(copy.update(x, kappa * rho) for copy in copies)
        run.offer(x)
        objective = run.problem.sign * run.problem.base.objective(x)
        run.log("adm", iteration=iteration, objective=objective, residual=residual, rho=rho)
        if residual <= run.options["tolerance"]:
            break
        if given_rho is None and iteration % _STAGE == 0:
            rho *= _GROWTH
            step = _x_step(run, gram, rho)
    else:
        return choice, True
    return choice, False


def _first_rho(run: Run, x: Floats, relaxed_value: float, copies: list["_Copies"]) -> float:
    """Such that violating the tail by one spread costs what the chance constraints do."""
    base = run.problem.base
    at_stake = base.objective(x) - relaxed_value
    if not 0 < at_stake < np.inf:
        at_stake = 0.1 * float(np.abs(base.gradient(x) * x).sum()) or 1.0
    return _RHO * at_stake / sum(max(copy.budget.count, copy.rows.height) for copy in copies)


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
