"""Sequential convex steps on the exact probability, with Henrion and Moeller's gradient."""

from collections.abc import Iterator

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Status
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run
from pyomo_chance.steps.joint.measure import Measure
from pyomo_chance.steps.joint.rows import NormalRows
from pyomo_chance.steps.joint.step import Model
from pyomo_chance.steps.joint.subproblem import solve_continuous

_MOST_STEPS = 60  # at one grade
_MOST_IDLE_STEPS = 4  # which gain less than the tolerance or the integration error
_FIRST_WORK = 1e5  # the first grade is the finest that takes no more
_NEARLY_MET = 1e-6  # of the risk
_WIDEST, _AT_A_KINK, _NARROWEST = 1.0, 0.005, 1e-6  # radii of the levels


class Descent:
    """Over a continuous program that extends that of the rows. It offers its points to the run."""

    def __init__(self, run: Run, rows: NormalRows, program: Program, start: Measure) -> None:
        self._run, self._rows, self._program = run, rows, program
        self.measure, self.grade = start, min(start.grade_within(_FIRST_WORK), 2)
        self._prices = np.zeros(len(rows.laws))  # of each risk, in units of its level
        self._radius, self._damping = _WIDEST, 1.0
        self._has_converged, self._idle = False, 0

    @property
    def is_feasible(self) -> bool:
        excess, errors = self.measure.excess(self.grade)
        return bool(np.all(excess <= 0.2 * errors + _NEARLY_MET))

    @property
    def is_testable(self) -> bool:
        """Whether it has converged where the test of a local optimum applies. That test is dense,
        and needs a gradient, which a row lacks where its deviation vanishes."""
        varies = [(self._rows.varies[at.part.entries], at.live) for at in self.measure.parts]
        is_smooth = all(own[live].sum() == own.sum() for own, live in varies)
        return self._has_converged and self._rows.is_small and is_smooth

    @property
    def is_best(self) -> bool:
        return self.is_feasible and self.measure.cost <= self._run.value + self.tolerance

    @property
    def error(self) -> float:
        """What the integration error costs."""
        return float(self._prices @ self.measure.excess(self.grade)[1])

    @property
    def tolerance(self) -> float:
        gap = max(self._run.options["rel_gap"], 1e-7)
        return float(gap / 10 * abs(self.measure.cost) + 1e-9 * self._prices.sum())

    def stages(self) -> Iterator[None]:
        """Yields whenever it has settled at a grade, and then goes on at a finer one."""
        while True:
            before = self._run.started.elapsed
            self._settle()
            self._run.log("descent", grade=self.grade)
            yield
            excess, errors = self.measure.excess(self.grade)
            is_hopeless = np.any(excess > 3 * errors + _NEARLY_MET)
            # The check of a point cannot be stopped, and a finer one takes four times as long.
            is_late = self._run.clock.remaining < 2 * (self._run.started.elapsed - before)
            if (
                is_hopeless
                or is_late
                or not errors.any()
                or self.grade >= self.measure.grade_within()
            ):
                return
            self.grade, self._radius = self.grade + 1, max(self._radius, 0.1)

    def finish(self) -> None:
        for _ in self.stages():
            if self.is_feasible and self.error <= self.tolerance:
                return

    def _settle(self) -> None:
        model, self._has_converged = Model(self._rows, self.measure, self.grade, self._run), False
        self._idle = 0
        for _ in range(_MOST_STEPS):
            if not self._step(model) or self._radius < _NARROWEST:
                break
            if self.measure is not model.measure:
                if self.is_feasible and self.measure.cost < self._run.value - 10 * self.tolerance:
                    self._run.offer(self.measure.x)
                model = Model(self._rows, self.measure, self.grade, self._run)
        if not self.is_feasible:
            self._restore(model)
        if np.all(self.measure.excess(self.grade)[0] <= model.errors + _NEARLY_MET):
            self._run.offer(self.measure.x)

    def _step(self, model: Model) -> bool:
        """Says whether another is worth trying."""
        first, laws, now = self._program.width, len(self._prices), self.measure
        program = model.program(self._program, self._radius)
        program = model.with_curvature(program, first, self._prices, self._damping)
        solution = solve_continuous(self._run, program, now.point)
        if solution.x is None or solution.duals is None:
            return solution.status is not Status.UNBOUNDED and self._lower_excess(model)
        had_prices, changes = self._prices.any(), model.changes(solution.x, first)
        self._prices = prices = np.maximum(-solution.duals[-laws:], 0.0)
        noise = float(prices @ model.errors)
        gain = (
            now.cost
            + prices @ model.excess
            - self._rows.program.objective(solution.x[: len(now.point)])
        )
        is_small = abs(gain) <= max(self.tolerance, noise) / 100
        is_aligned = (
            model.drift(changes, prices) <= self.tolerance + model.gradient_error(prices) / 2
        )
        self._idle += bool(abs(gain) <= max(self.tolerance, noise) / 3)
        is_done = is_small and is_aligned and (had_prices or not prices.any())
        if self.is_feasible and (is_done or self._idle > _MOST_IDLE_STEPS):
            self._has_converged = self._radius > _AT_A_KINK
            return False
        trial = Measure(self._rows, solution.x, self._run.clock)

        def merit(cost: float, excess: Floats) -> float:
            """An augmented Lagrangian. A constraint without a price must still not be left."""
            weights = prices + 0.1 * max(prices.max(), abs(gain))
            return float(cost + prices @ excess + weights @ np.square(np.maximum(excess, 0.0)))

        rise = merit(trial.cost, trial.excess(self.grade)[0]) - merit(now.cost, model.excess)
        if rise <= noise / 5 + 1e-9 * abs(now.cost):
            self.measure = trial
            if rise < -0.3 * gain:
                self._radius = min(2 * self._radius, _WIDEST)
                self._damping = max(self._damping / 3, 0.01)
                return True
            if abs(gain) <= noise / 5 or is_small:
                return True
        self._shorten(model, changes)
        return True

    def _shorten(self, model: Model, changes: Floats) -> None:
        counts = model.gradient * np.exp(-3 * np.minimum(changes, 0.0)) > 1e-3 * model.gradient.max(
            initial=0.0
        )
        self._radius = max(np.abs(changes[counts]).max(initial=0.0), self._radius / 4) / 2.5
        self._damping *= 3

    def _lower_excess(self, model: Model) -> bool:
        """Where the model cannot meet the levels: a step towards them, at any cost."""
        if self.is_feasible:
            return False
        first, before = self._program.width, np.maximum(model.excess, 0.0)
        program = model.program(self._program, self._radius, excess=True)
        program = model.with_curvature(program, first, np.sign(before), self._damping)
        x = solve_continuous(self._run, program, self.measure.point).x
        if x is None or before.sum() - np.maximum(x[-len(before) :], 0).sum() < 1e-4 * before.sum():
            return False
        trial = Measure(self._rows, x, self._run.clock)
        if np.maximum(trial.excess(self.grade)[0], 0.0).sum() < before.sum():
            self.measure = trial
        else:
            self._shorten(model, model.changes(x, first))
        return True

    def _restore(self, model: Model) -> None:
        """Steps that ran out may have ended just outside. Short ones, aimed inside, get back."""
        for attempt in range(4):
            excess = self.measure.excess(self.grade)[0]
            if self.is_feasible or excess.max() > 0.05:
                return
            model = Model(self._rows, self.measure, self.grade, self._run)
            model.excess = excess + 2.0**attempt * np.maximum(excess, 0.0)
            program = model.program(self._program, 2.0**attempt * 10 * excess.max())
            program = model.with_curvature(program, self._program.width, self._prices, 1e3)
            if (x := solve_continuous(self._run, program, self.measure.point).x) is not None:
                self.measure = Measure(self._rows, x, self._run.clock)
