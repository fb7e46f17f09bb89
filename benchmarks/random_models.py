"""Small seeded models, their answers from NumPy alone, and the same models in mixed units."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from scipy.special import ndtr

from pyomo_chance import ChanceConstraint, GaussianMixture, Normal, RandomParam, Scenarios

# Far beyond every vertex of these small whole numbers, so a value near it means no bound.
BOX = 1e8
# By how much a returned point's probability may fall short, as docs/numerics.md has it.
SHORTFALL = 1e-6
BOUNDS = [(0, 6), (-3, 4), (0, np.inf), (0, np.inf), (-np.inf, np.inf), (-np.inf, 5)]


@dataclass
class OverScenarios:
    """lower <= a @ x <= upper: each has a scenario as its first axis, and a row as its second."""

    a: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    probabilities: np.ndarray
    risk: float
    is_indexed: bool

    @classmethod
    def draw(cls, rng, width):
        count, height = rng.integers(3, 8), rng.integers(1, 3)
        a = rng.integers(-3, 4, (1, height, width)) + np.zeros((count, 1, 1))
        a += rng.integers(-2, 3, a.shape) * (rng.random() < 0.75)
        upper = rng.integers(-5, 9, (count, height)).astype(float)
        spans = rng.choice(
            [np.inf, np.inf, np.inf, 10, 4, 0], height, p=[0.25] * 3 + [0.1, 0.1, 0.05]
        )
        weights = rng.integers(1, 5, count) if rng.random() < 0.4 else np.ones(count)
        risk = float(rng.choice([0, 0.2, 0.25, 1 / 3, 0.4, 0.5]))
        return cls(a, upper - spans, upper, weights / weights.sum(), risk, rng.random() < 0.3)

    def holds(self, points, slack):
        values = np.einsum("srk,pk->psr", self.a, points)
        inside = (values >= self.lower - slack[..., None]) & (
            values <= self.upper + slack[..., None]
        )
        return ~inside.all(axis=2) @ self.probabilities <= self.risk + 1e-9

    def declare(self, m, name, x, units, unit):
        count, height, _ = self.a.shape
        scales = np.array([unit() for _ in range(height)])
        a, upper = self.a * scales[:, None] / units, self.upper * scales
        spans = (self.upper - self.lower)[0] * scales

        def relations(coefficients, sides):
            rows = []
            for r in range(height):
                excess = sum(coefficients(r, k) * x[k] for k in x) - sides[r]
                rows.append((-float(spans[r]), excess, 0) if spans[r] < np.inf else excess <= 0)
            return rows

        if self.is_indexed:
            return ChanceConstraint(
                scenarios=range(count),
                rule=lambda m, s: relations(lambda r, k: float(a[s, r, k]), upper[s].tolist()),
                weights=list(self.probabilities),
                risk=self.risk,
            )
        on_x = RandomParam(range(height), list(x), distribution=Scenarios(a, self.probabilities))
        sides = RandomParam(range(height), distribution=Scenarios(upper, self.probabilities))
        m.add_component(f"{name}_a", on_x)
        m.add_component(f"{name}_b", sides)
        varies = np.ptp(self.a, axis=0) > 0
        rows = relations(lambda r, k: on_x[r, k] if varies[r, k] else float(a[0, r, k]), sides)
        return ChanceConstraint(expr=rows, risk=self.risk)


@dataclass
class OnCoefficients:
    """d[:2] @ x <= d[2], where each component of d's law has independent normal entries."""

    weights: np.ndarray
    means: np.ndarray
    stds: np.ndarray
    risk: float

    @classmethod
    def draw(cls, rng, width):
        count = rng.choice([1, 1, 2, 3])
        centre = rng.choice([-1, 1]) * np.append(rng.uniform(0.5, 2, 2), rng.uniform(2, 6))
        means = centre * rng.uniform(0.6, 1.2, (count, 3))
        stds = rng.uniform(0.05, 0.3, (count, 3)) * [1, 1, rng.choice([0, 2])]
        return cls(rng.dirichlet(np.full(count, 3)), means, stds, rng.choice([0.01, 0.05, 0.2]))

    def holds(self, points, slack):
        lifted = np.column_stack([points, -np.ones(len(points))])
        spread = np.maximum(np.sqrt(lifted**2 @ self.stds.T**2), 1e-300)
        probability = ndtr((slack - lifted @ self.means.T) / spread) @ self.weights
        return probability >= 1 - self.risk - SHORTFALL * slack.any()

    def declare(self, m, name, x, units, unit):
        scales = unit() / np.append(units, 1)
        means, stds = self.means * scales, self.stds * scales
        law = Normal(means[0], std=stds[0])
        if len(means) > 1:
            law = GaussianMixture(self.weights, means, [np.diag(std**2) for std in stds])
        m.add_component(f"{name}_d", d := RandomParam(range(3), distribution=law))
        return ChanceConstraint(expr=d[0] * x[0] + d[1] * x[1] <= d[2], risk=self.risk)


@dataclass
class OnDemands:
    """a @ x >= d in both rows, for correlated normal d."""

    a: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    correlation: float
    risk: float

    @classmethod
    def draw(cls, rng, width):
        a = np.eye(2) + rng.choice([0, 0.5], (2, 2))
        correlation, risk = rng.choice([0, -0.5, 0.3, 0.9]), rng.choice([0.01, 0.1, 0.3])
        return cls(a, rng.uniform(0, 2, 2), rng.uniform(0.2, 1, 2), correlation, risk)

    def holds(self, points, slack):
        """Plackett's integral over the correlation."""
        h, k = ((points @ self.a.T + slack - self.mean) / self.std).T[:, :, None]
        nodes, weights = np.polynomial.legendre.leggauss(24)
        r = self.correlation * (nodes + 1) / 2
        density = np.exp((2 * r * h * k - h * h - k * k) / (2 - 2 * r * r)) / np.sqrt(1 - r * r)
        joint = (ndtr(h) * ndtr(k))[:, 0] + density @ weights * self.correlation / (4 * np.pi)
        return joint >= 1 - self.risk - SHORTFALL * slack.any()

    def declare(self, m, name, x, units, unit):
        scales = np.array([unit(), unit()])
        std, a = self.std * scales, (self.a * scales[:, None] / units).tolist()
        cov = np.outer(std, std) * [[1, self.correlation], [self.correlation, 1]]
        d = RandomParam(range(2), distribution=Normal(self.mean * scales, cov))
        m.add_component(f"{name}_d", d)
        rows = [a[r][0] * x[0] + a[r][1] * x[1] >= d[r] for r in range(2)]
        return ChanceConstraint(expr=rows, risk=self.risk)


@dataclass
class Model:
    """Minimize cost @ x with row_lower <= rows @ x <= row_upper. Integers come last."""

    seed: int
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integers: int
    rows: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    chances: list
    # The optimum, which is infinite where there is none. Under a law, the best value on a grid.
    best: float = field(init=False)

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        model = cls._over_scenarios(rng, seed) if rng.random() < 0.85 else cls._by_law(rng, seed)
        if np.isfinite(model.best) and rng.random() < 0.3:  # none of these can bind
            far = 10 ** rng.uniform(6, 15)
            if rng.random() < 0.5:
                model.lower, model.upper = model.lower.clip(-far), model.upper.clip(None, far)
            else:
                model._add_row(rng.integers(1, 4, len(model.cost)), -np.inf, far)
        return model

    @classmethod
    def _over_scenarios(cls, rng, seed):
        reals, integers = [(1, 0), (2, 0), (2, 0), (3, 0), (1, 1), (2, 1), (2, 2), (0, 3)][seed % 8]
        width, is_binary = reals + integers, rng.random() < 0.5
        bounds = [BOUNDS[k] for k in rng.integers(len(BOUNDS), size=reals)]
        lower, upper = np.array(bounds + [(0, 1) if is_binary else (-1, 3)] * integers, float).T
        cost = rng.choice([-4.0, -1, 0, 1, 2, 3, 5], width)
        chances = [OverScenarios.draw(rng, width) for _ in range(1 + (rng.random() < 0.25))]
        nothing = np.zeros((0, width)), np.zeros(0), np.zeros(0)
        model = cls(seed, cost, lower, upper, integers, *nothing, chances)
        for _ in range(rng.integers(0, 3)):
            side = rng.integers(-1, 8)
            model._add_row(
                rng.integers(-2, 3, width), side if rng.random() < 0.15 else -np.inf, side
            )
        charged = np.arange(min(reals, integers) * is_binary)
        links = len(model.rows) + charged, reals + charged
        for k in charged:
            model._add_row(np.eye(width)[k], -np.inf, 0)
            lower[k], cost[reals + k] = 0, rng.integers(1, 9)
        model.rows[links] = -10 * BOX
        model.best = model._best_vertex()
        model.rows[links] = -20 if model.best == -np.inf else -(10.0 ** rng.integers(4, 10))
        if model.best == -np.inf and len(charged):
            model.best = model._best_vertex()
        return model

    @classmethod
    def _by_law(cls, rng, seed):
        chances = [rng.choice([OnCoefficients, OnCoefficients, OnDemands]).draw(rng, 2)]
        chances += [OnCoefficients.draw(rng, 2) for _ in range(rng.random() < 0.15)]
        pushes_up = isinstance(chances[0], OnCoefficients) and chances[0].means[0, 0] > 0
        cost = rng.uniform(0.5, 3, 2) * (-1 if pushes_up else 1)
        box = np.zeros(2), rng.choice([3.0, 10, np.inf], 2)
        nothing = np.zeros((0, 2)), np.zeros(0), np.zeros(0)
        model = cls(seed, cost, *box, int(rng.random() < 0.2), *nothing, chances)
        model.best = model._best_on_grids()
        return model

    @property
    def has_scenarios(self):
        return isinstance(self.chances[0], OverScenarios)

    def _add_row(self, row, lower, upper):
        if row.any():
            self.rows = np.vstack([self.rows, row])
            self.row_lower = np.append(self.row_lower, lower)
            self.row_upper = np.append(self.row_upper, upper)

    def holds(self, points, tolerance):
        slack = tolerance * (1 + np.abs(points).sum(axis=1, keepdims=True).clip(0, 1e4))
        values, whole = points @ self.rows.T, points[:, len(self.cost) - self.integers :]
        holds = ((points >= self.lower - slack) & (points <= self.upper + slack)).all(axis=1)
        holds &= ((values >= self.row_lower - slack) & (values <= self.row_upper + slack)).all(1)
        holds &= (whole == np.round(whole)).all(axis=1)
        for chance in self.chances:
            holds[holds] = chance.holds(points[holds], slack[holds])
        return holds

    def _best_vertex(self):
        """An optimum lies where as many rows and bounds meet as there are continuous variables."""
        width = len(self.cost)
        reals = width - self.integers
        ends = self.lower.clip(-BOX)[:reals], self.upper.clip(None, BOX)[:reals]
        groups = [(np.eye(width)[:reals], *ends), (self.rows, self.row_lower, self.row_upper)]
        groups += [(c.a.reshape(-1, width), c.lower.ravel(), c.upper.ravel()) for c in self.chances]
        planes = np.vstack([np.column_stack([a, side]) for a, *sides in groups for side in sides])
        planes = np.unique(planes[np.isfinite(planes[:, -1])], axis=0)
        meeting = planes[np.array(list(itertools.combinations(range(len(planes)), reals)), int)]
        meeting = meeting[np.abs(np.linalg.det(meeting[:, :, :reals])) > 0.5]
        inverses, best = np.linalg.inv(meeting[:, :, :reals]), np.inf
        for whole in itertools.product(*map(np.arange, self.lower[reals:], self.upper[reals:] + 1)):
            sides = meeting[:, :, -1] - meeting[:, :, reals:-1] @ np.array(whole)
            points = np.einsum("pij,pj->pi", inverses, sides)
            points = np.hstack([points, np.tile(whole, (len(points), 1))])
            points = points[np.abs(points).max(axis=1) <= 2 * BOX]
            best = (points[self.holds(points, 1e-9)] @ self.cost).min(initial=best)
        return -np.inf if best < -BOX / 1000 else best

    def _best_on_grids(self):
        lower, upper, best = self.lower, self.upper.clip(None, 40), np.inf
        for _ in range(8):
            axes = np.linspace(lower, upper, 41).T
            second = np.unique(np.round(axes[1])) if self.integers else axes[1]
            points = np.stack(np.meshgrid(axes[0], second), axis=-1).reshape(-1, 2)
            points = points[self.holds(points, 0.0)]
            if not len(points):
                break
            x, reach = points[(points @ self.cost).argmin()], (upper - lower) / 6
            best = min(best, x @ self.cost)
            lower, upper = np.maximum(self.lower, x - reach), np.minimum(self.upper, x + reach)
        return best

    def in_units(self, least=1e-6, most=1e9):
        """The Pyomo model. Its x is m.units times ours, and its objective m.worth times ours."""
        rng = np.random.default_rng([self.seed, 1])

        def unit():
            return 10 ** rng.uniform(np.log10(least), np.log10(most))

        m, reals = pyo.ConcreteModel(), len(self.cost) - self.integers
        m.units = np.array([unit() if k < reals else 1.0 for k in range(len(self.cost))])
        m.worth = unit() * rng.choice([-1, 1])
        m.x = pyo.Var(
            range(len(self.cost)),
            bounds=lambda m, k: (self.lower[k] * m.units[k], self.upper[k] * m.units[k]),
            domain=lambda m, k: pyo.Reals if k < reals else pyo.Integers,
        )

        def dot(coefficients):
            return sum(c * m.x[k] for k, c in enumerate((coefficients / m.units).tolist()))

        sense = pyo.minimize if m.worth > 0 else pyo.maximize
        m.goal = pyo.Objective(expr=dot(self.cost * m.worth), sense=sense)
        m.penalty = pyo.Expression(expr=0.0)
        if self.seed % 5 == 0:  # a dear variable that is never worth its price
            m.extra = pyo.Var(bounds=(0, 10 ** rng.uniform(0, 3)))
            m.penalty.expr = 10 ** rng.uniform(4, 11) * m.extra
            m.goal.expr += m.worth * m.penalty
        if self.seed % 3 == 0:  # the objective is defined by a row
            m.total = pyo.Var()
            m.definition = pyo.Constraint(expr=m.total == m.goal.expr)
            m.goal.expr = m.total
        m.rows = pyo.ConstraintList()
        for row, lower, upper in zip(self.rows, self.row_lower, self.row_upper):
            scale = unit()
            m.rows.add((float(lower * scale), dot(row * scale), float(upper * scale)))
        for k, chance in enumerate(self.chances):
            m.add_component(f"c{k}", chance.declare(m, f"c{k}", m.x, m.units, unit))
        return m
