"""SciPy's random variables, against closed forms and the classic distributions."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, evaluate, expectation
from pyomo_chance.distributions.scipy_variables import frozen_of

X, GAMMA = stats.Normal(mu=1.0, sigma=2.0), stats.make_distribution(stats.gamma)
BOXES = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=2)], weights=[0.5, 0.5])
NAMED = [
    (X, stats.norm(1, 2)),
    (3 - 2 * stats.Normal(), stats.norm(3, 2)),
    (stats.Uniform(a=1, b=4), stats.uniform(1, 3)),
    (-stats.Uniform(a=1, b=4), stats.uniform(-4, 3)),
    (stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3)),
    (stats.make_distribution(stats.poisson)(mu=4), stats.poisson(4)),
    (2 * GAMMA(a=3) + 1, stats.gamma(3, 1, 2)),
    (2 * stats.Logistic(), stats.logistic(0, 2)),
    (3 * stats.truncate(X, lb=0), stats.truncnorm(-0.5, np.inf, 3, 6)),
    (stats.exp(X / 4), stats.lognorm(0.5, scale=np.exp(0.25))),
]
UNNAMED = [
    (abs(stats.Normal()), stats.halfnorm()),
    (-GAMMA(a=1), stats.weibull_max(1)),
    (stats.truncate(GAMMA(a=1), ub=2), stats.truncexpon(2)),
    (BOXES, stats.uniform(0, 2)),
    (stats.Mixture([X, X], weights=[0.3, 0.7]), stats.norm(1, 2)),
]


def covering(distribution, *sets):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(*sets, bounds=(-100, 100))
    m.d = RandomParam(*sets, distribution=distribution)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.met = ChanceConstraint(expr=[m.x[k] >= m.d[k] for k in m.x], risk=0.1)
    return m


@pytest.mark.parametrize(("variable", "classic"), NAMED)
def test_a_variable_keeps_the_name_of_its_family(variable, classic):
    assert frozen_of(variable).dist.name == classic.dist.name


@pytest.mark.parametrize(("variable", "classic"), NAMED + UNNAMED)
def test_quantiles_probabilities_and_moments_are_exact(variable, classic):
    m = covering(variable)
    result = pyo.SolverFactory("ccp").solve(m)
    assert result.solver.termination_condition == "optimal"
    assert m.x.value == pytest.approx(classic.ppf(0.9), rel=2e-4)
    m.x.value = classic.ppf(0.7)
    row = evaluate(m).loc["met"]
    assert [row.lower, row.upper] == pytest.approx([classic.cdf(m.x.value)] * 2, abs=1e-6)
    assert expectation(m.d**2 + m.d) == pytest.approx(classic.moment(2) + classic.mean())


def test_arrays_of_parameters_follow_the_index():
    means = np.array([[1.0, 2.0], [3.0, 4.0]])
    for variable in (abs(stats.Normal(mu=means, sigma=0.1)), stats.Normal(mu=means, sigma=0.1)):
        m = covering(stats.truncate(variable, lb=0), [0, 1], [0, 1])
        assert expectation(m.d[1, 0]) == pytest.approx(3)
        pyo.SolverFactory("ccp_cvar").solve(m, options={"samples": 200})
        assert [x.value for x in m.x.values()] == pytest.approx(means.ravel() + 0.25, abs=0.2)
        with pytest.raises(ChanceError, match="shape"):
            covering(variable, [0, 1, 2])


def test_the_entries_of_a_mixture_are_independent_and_travel():
    m = pickle.loads(pickle.dumps(covering(BOXES, [0, 1])))
    m.x[0].value = m.x[1].value = 1.0
    m.sum = ChanceConstraint(expr=m.d[0] + m.d[1] <= m.x[0], risk=0.1)
    assert list(evaluate(m).probability) == pytest.approx([1 / 4, 1 / 8], abs=0.01)


def test_a_moment_that_does_not_exist_is_refused():
    m = covering(abs(stats.make_distribution(stats.cauchy)()))
    with pytest.raises(ChanceError):
        expectation(m.d)


@pytest.mark.parametrize(
    ("given", "message"), [(stats.Normal, "Call it"), (stats.Normal(sigma=-1), "not valid")]
)
def test_bad_variables(given, message):
    with pytest.raises(ChanceError, match=message):
        covering(X).d.distribution = given
