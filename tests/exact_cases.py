"""Random problems as arrays, and their optima from all vertices of all their hyperplanes."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_chance.backends.registry import Backends
from pyomo_chance.clock import Clock
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.scenario import StackedRows
from pyomo_chance.run.options import COMMON_OPTIONS, resolve
from pyomo_chance.run.state import Run


@dataclass(frozen=True)
class Joint:
    """P(a[s] @ x <= b[s]) >= 1 - risk."""

    a: np.ndarray
    b: np.ndarray
    probabilities: np.ndarray
    risk: float

    def holds(self, points):
        failing = (np.einsum("srj,pj->psr", self.a, points) > self.b + 1e-7).any(axis=2)
        return failing @ self.probabilities <= self.risk + 1e-9

    def compiled(self, scale):
        count, _, width = self.a.shape
        matrix = sparse.csr_array((self.a * scale[:, None]).reshape(-1, width))
        rows = StackedRows(matrix, -(self.b * scale).ravel(), count)
        return ScenarioChance("chance", rows, Budget(self.probabilities, self.risk))


@dataclass(frozen=True)
class Case:
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    ordinary: np.ndarray
    floors: np.ndarray
    limits: np.ndarray
    joints: tuple

    @classmethod
    def random(cls, seed, kind=None):
        """Ties, zero costs, mixed signs, equalities, unequal weights, one constraint or two."""
        rng = np.random.default_rng(seed)
        kind = kind or ["continuous", "mixed", "integer", "binary"][seed % 4]
        n = {"binary": rng.integers(4, 11), "integer": rng.integers(2, 5)}.get(
            kind, rng.integers(1, 4)
        )
        integer = rng.random(n) < {"continuous": 0, "mixed": 0.5}.get(kind, 1)
        lower, upper = rng.choice([-3.0, 0, 0, 1], n), rng.choice([1.0, 2, 5, 5], n)
        if kind == "binary":
            lower, upper = np.zeros(n), np.ones(n)
        inside = rng.integers(lower, upper + 1)
        ordinary = rng.integers(-2, 3, (rng.integers(0, 3), n)).astype(float)
        equal = rng.random(len(ordinary)) < 0.3
        limits = ordinary @ inside + np.where(equal, 0, rng.integers(0, 4, len(ordinary)))
        joints = tuple(
            _joint(rng, inside, 40 if integer.all() else 12) for _ in range(rng.choice([1, 1, 2]))
        )
        cost = rng.choice([-4.0, -3, -1, 0, 1, 2, 5], n) + (rng.random() < 0.3) * rng.random(n)
        floors = np.where(equal, limits, -np.inf)
        return cls(cost, lower, upper, integer, ordinary, floors, limits, joints)

    def with_radius(self, radius):
        """The continuous variables may go this far."""
        return replace(
            self,
            lower=np.where(self.integer | (self.lower == 0), self.lower, -radius),
            upper=np.where(self.integer, self.upper, radius),
        )

    def problem(self, cost_scale=1.0, row_scales=(1.0,)):
        base = Program.box(self.cost * cost_scale, self.lower, self.upper)
        base = replace(base, integer=self.integer)
        scale = row_scales[-1]
        if len(self.ordinary):
            base = base.with_rows(self.ordinary * scale, self.floors * scale, self.limits * scale)
        chances = (j.compiled(np.resize(row_scales, j.b.shape[1])) for j in self.joints)
        return Problem(base, tuple(chances))

    def feasible_points(self):
        """All of them for integers alone; otherwise a set that holds an optimum."""
        points = self._lattice() if self.integer.all() else self._vertices()
        sums = points @ self.ordinary.T
        good = ((sums >= self.floors - 1e-7) & (sums <= self.limits + 1e-7)).all(axis=1)
        good &= ((points >= self.lower - 1e-7) & (points <= self.upper + 1e-7)).all(axis=1)
        good &= (np.abs(points - points.round())[:, self.integer] < 1e-7).all(axis=1)
        points = points[good]
        for joint in self.joints:
            points = points[joint.holds(points)]
        return points

    def optimum(self):
        """inf if infeasible."""
        return (self.feasible_points() @ self.cost).min(initial=np.inf)

    def _lattice(self):
        ranges = (np.arange(low, high + 1) for low, high in zip(self.lower, self.upper))
        return np.array(list(itertools.product(*ranges)))

    def _vertices(self):
        n = len(self.cost)
        planes = [np.column_stack([self.ordinary, self.limits])]
        planes += [np.column_stack([j.a.reshape(-1, n), j.b.ravel()]) for j in self.joints]
        for k, (low, high) in enumerate(zip(self.lower, self.upper)):
            levels = np.arange(low, high + 1) if self.integer[k] else [low, high]
            planes += [np.append(np.eye(n)[k], level)[None] for level in levels]
        planes = np.unique(np.vstack(planes), axis=0)
        systems = planes[np.array(list(itertools.combinations(range(len(planes)), n)))]
        systems = systems[np.abs(np.linalg.det(systems[:, :, :n])) > 1e-7]
        return np.linalg.solve(systems[:, :, :n], systems[:, :, n:])[:, :, 0]


def _joint(rng, inside, most):
    count, height, n = rng.integers(3, most + 1), rng.integers(1, 4), len(inside)
    noise = rng.integers(-2, 3, (count, height, n)) * (rng.random() < 0.85)
    a = rng.integers(-3, 4, (1, height, n)) + noise
    a = a + (rng.random() < 0.3) * rng.normal(0, 0.3, a.shape)
    b = np.round(a @ inside) + rng.integers(-1, 9, (count, height))
    weights = [np.ones(count), rng.integers(0, 5, count) + np.eye(count)[0], rng.random(count)]
    weights = weights[rng.choice([0, 0, 1, 2])]
    risk = float(rng.choice([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7]))
    return Joint(a, b, weights / weights.sum(), risk)


def knapsack(seed, items, rows, scenarios, risk, integer):
    rng = np.random.default_rng(seed)
    means = rng.uniform(1, 10, (rows, items))
    a = means * rng.normal(1, 0.15, (scenarios, rows, items))
    b = np.tile(means.sum(axis=1) / 2, (scenarios, 1))
    cost = -np.round(means.sum(axis=0) + rng.uniform(0, 10, items))
    joint = Joint(a, b, np.full(scenarios, 1 / scenarios), risk)
    box = np.zeros(items), np.ones(items), np.full(items, integer)
    return Case(cost, *box, np.zeros((0, items)), np.zeros(0), np.zeros(0), (joint,))


def run_on(problem, timelimit=None, **options):
    clock = Clock(timelimit)
    options = resolve({"threads": 1, **options}, COMMON_OPTIONS, "test")
    return Run(problem, options, Backends(clock=clock), started=clock)
