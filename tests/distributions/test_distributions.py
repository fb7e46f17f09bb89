import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Moments,
    Normal,
    RandomParam,
    Sampler,
    Scenarios,
    evaluate,
    expectation,
)


def declared(distribution, *sets):
    m = pyo.ConcreteModel()
    m.p = RandomParam(*sets, distribution=distribution)
    return m


@pytest.mark.parametrize(
    ("cell", "cause"), [(np.nan, "empty"), (None, "empty"), (np.inf, "infinite"), ("n/a", "text")]
)
def test_a_bad_cell_is_named_by_row_and_column(cell, cause):
    table = pd.DataFrame({"oil": [1.0, 2.0], "gas": [3.0, cell]}, index=["May", "June"])
    with pytest.raises(ChanceError, match=f"row June, column gas.*{cause}"):
        Scenarios(table)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Scenarios([]), "empty"),
        (lambda: Scenarios("returns.csv"), "Scenarios.read"),
        (lambda: Scenarios([[1, 2], [3]]), "different lengths"),
        (lambda: Scenarios([1, 2], [0.5, 0.6]), "sum to 1.1"),
        (lambda: Scenarios([1, 2], [1.5, -0.5]), "negative"),
        (lambda: Scenarios([1, 2], [1.0]), "2 numbers"),
        (lambda: declared(Scenarios(np.ones((5, 3))), [1, 2]), r"shape \(2,\), not \(3,\)"),
        (lambda: declared(Scenarios(np.ones((5, 3, 2))), [1, 2], [1, 2, 3]), r"not \(3, 2\)"),
        (lambda: declared(Scenarios(pd.DataFrame({"a": [1]})), ["a", "b"]), "no column.*'b'"),
        (lambda: declared(np.ones(4)), "Wrap data in Scenarios"),
        (lambda: declared(stats.expon), "not frozen"),
        (lambda: declared(stats.expon(scale=-1)), "not valid"),
        (lambda: Normal(10, 2), "ambiguous.*std="),
        (lambda: Normal(10), "exactly one"),
        (lambda: Normal(0, std=-1), "negative"),
        (lambda: Normal(0, [[1, 2], [2, 1]]), "not positive semidefinite"),
        (lambda: Normal(0, [[1e-12, 2e-6], [2e-6, 1]]), "not positive semidefinite"),
        (lambda: Normal(0, [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: Normal([0, 0, 0], np.eye(2)), "shapes differ"),
        (lambda: declared(Normal(0, np.eye(2)), [1, 2, 3]), r"shape \(3, 3\)"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ChanceError, match=message):
        make()


def test_labels_decide_and_not_positions():
    mean = pd.Series({"b": 2.0, "a": 1.0})
    cov = pd.DataFrame([[0.5, 9.0], [4.0, 0.5]], index=["b", "a"], columns=["a", "b"])
    m = declared(Normal(mean, cov), ["a", "b"])
    assert expectation(m.p["a"] ** 2) == pytest.approx(5)
    assert expectation(m.p["a"] * m.p["b"]) == pytest.approx(2.5)
    weighted = Scenarios(pd.Series({"x": 1, "y": 3}), pd.Series({"y": 0.75, "x": 0.25}))
    assert expectation(declared(weighted).p) == pytest.approx(2.5)
    assert expectation(declared(Scenarios(pd.DataFrame({"2": [7], "1": [5]})), [1, 2]).p[1]) == 5


def test_scenarios_keep_their_own_copy():
    data = np.array([1.0, 3.0])
    scenarios = Scenarios(data)
    data[:] = 0
    assert expectation(declared(scenarios).p) == 2


@pytest.mark.parametrize(
    ("distribution", "term", "expected"),
    [
        (Scenarios([1, 2, 6], [0.5, 0.25, 0.25]), lambda p: p**2, 10.5),
        (Normal(3, std=2), lambda p: p * p, 13),
        (Normal(0, std=2), lambda p: p**4, 48),
        (Normal(1, std=0.5), pyo.exp, np.exp(1.125)),
        (Normal(1000, std=1), lambda p: abs(p - 1000), np.sqrt(2 / np.pi)),
        (Moments(3, 4), lambda p: (p - 1) ** 2, 8),
        (stats.expon(scale=5), lambda p: p**2, 50),
        (stats.uniform(1, 1), lambda p: 1 / p, np.log(2)),
        (stats.poisson(3), lambda p: 2**p, np.exp(3)),
    ],
)
def test_expectation_is_the_true_one(distribution, term, expected):
    assert expectation(term(declared(distribution).p)) == pytest.approx(expected, rel=1e-7)


def test_expectation_keeps_variables_and_params():
    data = np.random.default_rng(0).normal(size=(30, 2))
    m = declared(Scenarios(data), [0, 1])
    m.x = pyo.Var([0, 1], initialize={0: 0.3, 1: -2})
    m.k = pyo.Param(initialize=1, mutable=True)
    gain = m.p[0] * m.x[0] + m.k * m.p[1] * m.x[1]
    square, utility = expectation((gain - 1) ** 2), expectation(pyo.exp(-gain))
    m.k = 0.5
    gains = data @ [0.3, -1]
    assert square.polynomial_degree() == 2
    assert pyo.value(square) == pytest.approx(np.mean((gains - 1) ** 2))
    assert pyo.value(utility) == pytest.approx(np.mean(np.exp(-gains)))


@pytest.mark.parametrize(
    ("distribution", "term"),
    [
        (stats.cauchy(), lambda m: m.p),
        (Normal(0, std=1), lambda m: pyo.log(m.p)),
        (Moments(0, 1), lambda m: m.p**3),
        (Sampler(lambda rng, count: rng.random(count)), lambda m: m.p),
        (Normal(0, std=1), lambda m: pyo.sqrt(m.p * m.x)),
    ],
)
def test_expectation_refuses_what_it_cannot_know(distribution, term):
    m = declared(distribution)
    m.x = pyo.Var()
    with pytest.raises(ChanceError, match="expectation"):
        expectation(term(m))


def probability(distribution, rows, *sets, **keywords):
    m = declared(distribution, *sets)
    m.x = pyo.Var(initialize=2)
    m.c = ChanceConstraint(rule=rows, probability=0.9)
    return evaluate(m, **keywords).loc["c"]


@pytest.mark.parametrize(
    ("distribution", "rows", "expected"),
    [
        (Normal(1, std=2), lambda m: m.p[0] + m.p[1] <= m.x + 1, stats.norm.cdf(8**-0.5)),
        (Normal(1, np.ones((2, 2))), lambda m: m.p[0] - m.p[1] <= 0 * m.x, 1),
        (stats.expon(scale=[1, 4]), lambda m: [m.p[0] <= m.x, m.p[1] >= m.x], 0.524446),
        (stats.poisson(3), lambda m: m.p[0] == m.x, stats.poisson.pmf(2, 3)),
        (Moments(0, np.eye(2)), lambda m: m.p[0] <= m.x, 0.8),
    ],
)
def test_evaluate_is_exact_where_a_formula_exists(distribution, rows, expected):
    result = probability(distribution, rows, [0, 1])
    assert result.probability == pytest.approx(expected, abs=1e-6)
    assert result.lower == result.upper == result.probability


def test_evaluate_counts_with_a_clopper_pearson_interval():
    uniform = Sampler(lambda rng, count: rng.uniform(0, 4, count))
    result = probability(uniform, lambda m: m.p**2 <= m.x, samples=5000, confidence=0.999)
    interval = stats.binomtest(round(result.probability * 5000), 5000).proportion_ci(0.999)
    assert (result.lower, result.upper) == pytest.approx(tuple(interval))
    assert result.lower < np.sqrt(2) / 4 < result.upper


def test_evaluate_on_held_out_data():
    result = probability(Normal(0, std=1), lambda m: m.p <= m.x, data={"p": [1, 2, 3, 4]})
    assert (result.required, result.probability) == (0.9, 0.5)
    with pytest.raises(ChanceError, match="'q' is no RandomParam"):
        probability(Normal(0, std=1), lambda m: m.p <= m.x, data={"q": [1]})


def test_a_bad_sampler_and_an_unsolved_model_are_named():
    with pytest.raises(ChanceError, match="Sampler of p was asked for"):
        probability(Sampler(lambda rng, count: [1, 2]), lambda m: m.p <= m.x)
    m = declared(Normal(0, std=1))
    m.x = pyo.Var()
    m.c = ChanceConstraint(expr=m.p <= m.x, risk=0.1)
    with pytest.raises(ChanceError, match="x has no value"):
        evaluate(m)
