"""Many individual constraints under SciPy's laws, and grids with dense sensitivities."""

import numpy as np
import pyomo.environ as pyo
import pytest
from oracle import solve
from scipy import stats

from pyomo_chance import ChanceConstraint, Normal, RandomParam, Sampler, Scenarios, evaluate


def bands(law, widths, sense=pyo.minimize, slope=1.0, risk=0.1):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(widths)))
    m.d = RandomParam(range(len(widths)), distribution=law)
    m.goal = pyo.Objective(expr=sum(m.x.values()), sense=sense)
    m.c = ChanceConstraint(
        range(len(widths)), rule=lambda m, k: (0, m.x[k] - slope * m.d[k], widths[k]), risk=risk
    )
    return m


@pytest.mark.parametrize("slope", [1.0, -2.0])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(3),
        stats.expon(),
        stats.uniform(1, 5),
        stats.beta(2, 5, scale=9),
        stats.lognorm(0.9),
        stats.t(3),
        stats.gamma(0.5),
    ],
)
def test_a_band_around_a_unimodal_variable_is_exact(law, sense, slope):
    widths = [abs(slope) * width for width in (5.2, 7.0, 30.0)]
    m = bands(law, widths, sense, slope)
    assert solve(m, "ccp").termination == "optimal"
    grid = np.linspace(-100, 100, 400_001)
    for k, width in enumerate(widths):
        holds = abs(law.cdf(grid / slope) - law.cdf((grid - width) / slope)) >= 0.9
        expected = grid[holds][0 if sense == pyo.minimize else -1]
        assert m.x[k].value == pytest.approx(expected, abs=1e-3)
    assert list(evaluate(m).probability) == pytest.approx([0.9] * 3, abs=1e-6)


@pytest.mark.parametrize("law", [stats.gamma(3), stats.lognorm(0.5), stats.t(4)])
def test_a_far_side_of_a_band_changes_nothing(law):
    result = solve(bands(law, [1e15]), "ccp")
    assert result.objective == pytest.approx(law.ppf(0.9), rel=1e-8)


def test_a_far_side_under_a_heavy_tail_draws_no_false_claim():
    result = solve(bands(stats.cauchy(), [1e15]), "ccp")
    assert result.termination == "feasible"
    assert stats.cauchy().cdf(result.objective) >= 0.9 - 1e-6


@pytest.mark.parametrize("width", [1.0, 4.5])
def test_a_band_that_is_too_narrow_is_infeasible(width):
    assert solve(bands(stats.gamma(3), [9.0, width]), "ccp").termination == "infeasible"


def test_a_parameter_is_drawn_once_for_all_constraints():
    drawn = []

    def draw(rng, count):
        drawn.append(count)
        return rng.gamma(9, size=(count, 30))

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30))
    m.d = RandomParam(range(30), distribution=Sampler(draw))
    m.goal = pyo.Objective(expr=sum(m.x.values()))
    m.c = ChanceConstraint(range(30), rule=lambda m, k: m.x[k] >= m.d[k], risk=0.1)
    result = solve(m, "ccp", samples=2000)
    assert result.objective == pytest.approx(30 * stats.gamma(9).ppf(0.9), rel=0.01)
    assert sum(drawn) < 150_000
    assert any("c[3] and 26 more" in note for note in result.notes if note.startswith("Drew"))


def dispatch(law, noise, load=10.0):
    """Units with no bounds of their own, on lines whose zero sensitivities are `noise`."""
    reach = np.random.default_rng(0).uniform(0.1, 0.5, (4, 5))
    reach[:, 0] = noise
    m = pyo.ConcreteModel()
    m.p, m.a = pyo.Var(range(5)), pyo.Var(range(5), bounds=(0, 1))
    m.w = RandomParam(distribution=law)
    made = [m.p[g] - m.a[g] * m.w for g in range(5)]
    rows = [(0, output, 4) for output in made]
    rows += [(-3, sum(h * out for h, out in zip(line, made)), 3) for line in reach.tolist()]
    m.balance = pyo.Constraint(expr=sum(m.p.values()) == load)
    m.shared = pyo.Constraint(expr=sum(m.a.values()) == 1)
    m.c = ChanceConstraint(range(len(rows)), rule=lambda m, k: rows[k], risk=0.05)
    m.goal = pyo.Objective(expr=sum((g + 1) * m.p[g] for g in range(5)))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_rounding_in_a_sensitivity_does_not_spoil_the_bound():
    law = Scenarios(np.random.default_rng(1).normal(size=100))
    clean, noisy = (solve(dispatch(law, noise), "ccp") for noise in (0.0, 1e-17))
    assert noisy.termination == "optimal"
    assert noisy.objective == pytest.approx(clean.objective, rel=2e-4)


def test_ranges_without_variance_leave_the_prices_intact():
    law, step = Normal(0, std=0.3), 0.01
    solve(m := dispatch(law, 0.0), "ccp", rel_gap=1e-6)
    low, high = (solve(dispatch(law, 0.0, 10 + d), "ccp", rel_gap=1e-6) for d in (-step, step))
    assert min(share.value for share in m.a.values()) < 1e-6
    assert m.dual[m.balance] == pytest.approx((high.objective - low.objective) / 2 / step, rel=1e-2)
