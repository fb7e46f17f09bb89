"""Small random models, and their answers by enumeration with SciPy alone."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_chance import ChanceConstraint, RandomParam, Scenarios

seeds = st.integers(0, 10**6)


@dataclass(frozen=True)
class Instance:
    """Optimize cost.x with ordinary @ x <= limits and P(a[s] @ x <= b[s]) >= 1 - risk."""

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    ordinary: np.ndarray
    limits: np.ndarray
    a: np.ndarray
    b: np.ndarray
    probabilities: np.ndarray
    risk: float
    maximize: bool

    @classmethod
    def random(cls, seed, integer=None, binary=False, fixed_coefficients=False, scenarios=None):
        """Mixed signs, ties, unequal probabilities and either sense. Some are infeasible."""
        rng = np.random.default_rng(seed)
        n, m, count = rng.integers(1, 4), rng.integers(1, 3), scenarios or rng.integers(3, 8)
        n += 2 * binary
        a = rng.integers(-3, 4, (1, m, n)) + rng.integers(-2, 3, (count, m, n))
        a = np.repeat(a[:1], count, axis=0) if fixed_coefficients else a
        weights = rng.integers(1, 5, count) if rng.random() < 0.5 else np.ones(count)
        is_integer = rng.random(n) < 0.3 if integer is None else np.full(n, integer)
        ordinary = rng.integers(-2, 3, (rng.integers(0, 3), n))
        return cls(
            cost=rng.choice([-4.0, -3, -1, 1, 2, 5], n),
            lower=np.zeros(n) if binary else rng.choice([-3.0, 0, 0], n),
            upper=np.ones(n) if binary else rng.choice([1.0, 2, 5], n),
            integer=is_integer | binary,
            ordinary=ordinary[ordinary.any(axis=1)].astype(float),
            limits=rng.integers(1, 6, ordinary.any(axis=1).sum()).astype(float),
            a=a.astype(float),
            b=rng.integers(-2, 7, (count, m)).astype(float),
            probabilities=weights / weights.sum(),
            risk=float(rng.choice([0.0, 0.2, 0.3, 0.4, 0.5])),
            maximize=bool(rng.random() < 0.5),
        )

    def rescaled(self, rows, cost):
        return replace(self, a=self.a * rows, b=self.b * rows, cost=self.cost * cost)

    def permuted(self, seed):
        rng = np.random.default_rng(seed)
        s, r, k = (rng.permutation(size) for size in self.a.shape)
        return replace(
            self,
            **{name: getattr(self, name)[k] for name in ("cost", "lower", "upper", "integer")},
            ordinary=self.ordinary[:, k],
            a=self.a[s][:, r][:, :, k],
            b=self.b[s][:, r],
            probabilities=self.probabilities[s],
        )

    def model(self, scenario_indexed=False):
        count, height, width = self.a.shape
        m = pyo.ConcreteModel()
        m.rows, m.columns = pyo.RangeSet(0, height - 1), pyo.RangeSet(0, width - 1)
        m.x = pyo.Var(
            m.columns,
            bounds=lambda m, k: (self.lower[k], self.upper[k]),
            domain=lambda m, k: pyo.Integers if self.integer[k] else pyo.Reals,
        )

        def dot(coefficients):
            return sum(float(c) * m.x[k] for k, c in enumerate(coefficients))

        m.goal = pyo.Objective(
            expr=dot(self.cost), sense="maximize" if self.maximize else "minimize"
        )
        m.ordinary = pyo.ConstraintList()
        for row, limit in zip(self.ordinary, self.limits):
            m.ordinary.add(dot(row) <= limit)
        if scenario_indexed:
            m.chance = ChanceConstraint(
                scenarios=range(count),
                rule=lambda m, s: [dot(self.a[s, r]) <= self.b[s, r] for r in m.rows],
                weights=list(self.probabilities),
                risk=self.risk,
            )
            return m
        m.b = RandomParam(m.rows, distribution=Scenarios(self.b, self.probabilities))
        if np.all(self.a == self.a[0]):
            rows = [dot(self.a[0, r]) <= m.b[r] for r in m.rows]
        else:
            m.a = RandomParam(m.rows, m.columns, distribution=Scenarios(self.a, self.probabilities))
            rows = [sum(m.a[r, k] * m.x[k] for k in m.columns) <= m.b[r] for r in m.rows]
        m.chance = ChanceConstraint(expr=rows, risk=self.risk)
        return m

    def optimum_keeping(self, kept):
        """None if infeasible."""
        sign = -1 if self.maximize else 1
        matrix = np.vstack([self.ordinary, *self.a[kept]])
        limits = np.concatenate([self.limits, *self.b[kept]])
        result = milp(
            sign * self.cost,
            constraints=LinearConstraint(matrix, ub=limits),
            bounds=Bounds(self.lower, self.upper),
            integrality=self.integer,
            options={"mip_rel_gap": 0},
        )
        return sign * result.fun if result.success else None

    def optimum(self):
        """The best over all sets of scenarios that may be dropped; None if infeasible."""
        values = []
        for dropped in map(np.array, itertools.product([False, True], repeat=len(self.b))):
            room = self.risk + 1e-9 - self.probabilities[dropped].sum()
            if room >= 0 and np.all(self.probabilities[~dropped] > room):
                values.append(self.optimum_keeping(~dropped))
        values = [value for value in values if value is not None]
        return (max if self.maximize else min)(values, default=None)

    def cvar_optimum(self):
        count, height, width = self.a.shape
        sign, alpha = -1 if self.maximize else 1, max(self.risk, 1e-3)
        excess = -np.repeat(np.eye(count), height, axis=0)
        rows = np.hstack([self.a.reshape(-1, width), -np.ones((count * height, 1)), excess])
        tail = np.concatenate([np.zeros(width), [1], self.probabilities / alpha])
        ordinary = np.hstack([self.ordinary, np.zeros((len(self.limits), count + 1))])
        result = milp(
            np.append(sign * self.cost, np.zeros(count + 1)),
            constraints=LinearConstraint(
                np.vstack([rows, tail, ordinary]), ub=[*self.b.ravel(), 0, *self.limits]
            ),
            bounds=Bounds(
                [*self.lower, -np.inf, *[0] * count], [*self.upper, *[np.inf] * (count + 1)]
            ),
            integrality=np.append(self.integer, np.zeros(count + 1)),
            options={"mip_rel_gap": 0},
        )
        return sign * result.fun if result.success else None

    def is_feasible(self, m):
        """The model's current point, checked here and not by the package."""
        x = np.array([m.x[k].value for k in m.columns], dtype=float)
        slack = 1e-5 * max(np.abs(self.a).max(), np.abs(self.b).max())
        failing = (self.a @ x > self.b + slack).any(axis=1)
        return bool(
            self.probabilities[failing].sum() <= self.risk + 1e-9
            and np.all(self.ordinary @ x <= self.limits + 1e-5)
            and np.all((self.lower - 1e-6 <= x) & (x <= self.upper + 1e-6))
            and np.allclose(x[self.integer], np.round(x[self.integer]), atol=1e-5)
        )

    def is_no_better(self, value, reference):
        """Whether `value` is at best `reference`, in the model's sense."""
        return (reference - value if self.maximize else value - reference) >= -1e-5


def lower_and_solve(m, name, solver="highs", **options):
    """The objective's value after a transformation and an ordinary solver; None if infeasible."""
    pyo.TransformationFactory(name).apply_to(m, **options)
    results = pyo.SolverFactory(solver).solve(m, load_solutions=False)
    if "nfeasible" in str(results.solver.termination_condition):
        return None
    m.solutions.load_from(results)
    return pyo.value(m.goal)


def solve(m, name, timelimit=None, **options):
    """results.chance of a ccp solver."""
    return pyo.SolverFactory(name).solve(m, timelimit=timelimit, options=options).chance


def same(value, expected):
    if expected is None or value is None:
        return value is expected
    return value == pytest.approx(expected, rel=2e-4, abs=1e-5)


def covering(a, cost, risk, domain=pyo.NonNegativeReals):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(cost)), domain=domain)
    m.a = RandomParam(range(len(cost)), distribution=Scenarios(a))
    m.goal = pyo.Objective(expr=sum(c * m.x[k] for k, c in enumerate(cost)))
    m.c = ChanceConstraint(expr=sum(m.a[k] * m.x[k] for k in m.x) >= 1, risk=risk)
    return m


def example_1(**options):
    return covering([[0.5, 2], [2, 0.5], [1, 1]], [1, 1], 1 / 3, **options)
