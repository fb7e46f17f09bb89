"""Forms and expectations against Pyomo's own values, on graphs with every kind of sharing."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import Normal, RandomParam, Scenarios, expectation
from pyomo_chance.clock import Clock, Stopped
from pyomo_chance.compiler.model import compile_for_solving
from pyomo_chance.compiler.walker import Walker
from pyomo_chance.expressions.tree import values_of

TABLE = np.array([[0.5, -1.0, 0.2], [1.5, 0.3, 0.1], [-0.4, 0.8, -0.6], [0.1, 0.1, 0.9]])


def graph(seed, random):
    """The same expressions on random data, or on mutable Params in their place."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=lambda m, j: 0.3 * j - 0.2)
    m.x[2].fix()
    m.k = pyo.Param(initialize=0.7, mutable=True)
    plain = pyo.Param(range(3), initialize=0.0, mutable=True)
    m.d = RandomParam(range(3), distribution=Scenarios(TABLE)) if random else plain
    m.named = pyo.Expression(pyo.Any)
    nodes = [*m.x.values(), *m.d.values(), m.k]

    def named(a, b):
        m.named[len(m.named)] = a
        return m.named[len(m.named) - 1]

    def long_sum(a, b):
        return sum((0.1 * nodes[k] for k in rng.integers(0, 7, 9)), a + b)

    linear = [lambda a, b: a + b, lambda a, b: 0.5 * a - b, lambda a, b: a / 3 + m.k * b, named]
    curved = [lambda a, b: a * b, lambda a, b: a**2, lambda a, b: pyo.sin(a), lambda a, b: a - a]
    for step in range(14):
        kinds = curved if step % 5 == 4 else [*linear, long_sum]
        a, b = (nodes[-min(k, len(nodes))] for k in rng.geometric(0.3, 2))
        nodes.append(kinds[rng.integers(len(kinds))](a, b))
    return m, [nodes[k] for k in 7 + rng.permutation(14)[:6]]


@pytest.mark.parametrize("seeds", [range(k, k + 25) for k in (0, 25)])
def test_forms_and_expectations_have_pyomos_values(seeds):
    for seed in seeds:
        (_model, roots), (twin, copies) = graph(seed, True), graph(seed, False)
        walker = Walker(fixed_are_constants=True)
        for root, copy in zip(roots, copies):
            values = []
            for scenario in TABLE:
                twin.d.store_values(dict(enumerate(scenario)))
                values.append(pyo.value(copy))
            node = walker.algebra.node(walker.form(root, "root"))
            x = np.array([variable.value for variable in walker.variables])
            assert values_of([node], x, {"d": TABLE})[0] + np.zeros(4) == pytest.approx(values)
            assert pyo.value(expectation(root)) == pytest.approx(np.mean(values))


@pytest.mark.parametrize("rank", [1, 6])
def test_a_covariance_that_depends_on_the_variables(rank):
    rng = np.random.default_rng(rank)
    mean, root, x = rng.normal(size=6), rng.normal(size=(6, rank)), rng.normal(size=6)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), initialize=dict(enumerate(x)))
    m.r = RandomParam(range(6), distribution=Normal(mean, root @ root.T))
    gain, other = sum(m.r[j] * m.x[j] for j in range(6)), m.r[0] + 2 * m.r[1] * m.x[3]
    second, weights = root @ root.T + np.outer(mean, mean), np.array([1, 2 * x[3], 0, 0, 0, 0])
    assert pyo.value(expectation(gain**2)) == pytest.approx(x @ second @ x)
    assert pyo.value(expectation(gain * other)) == pytest.approx(x @ second @ weights)


def test_a_rounding_function_of_params_has_pyomos_value():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.p, m.q = (pyo.Param(initialize=0, mutable=True) for _ in range(2))
    rounded = pyo.floor(0.1 * (m.p + m.q))
    for m.p, m.q in itertools.product(range(0, 60, 7), range(30)):
        form = Walker(fixed_are_constants=True).form(m.x + rounded, "row")
        assert sum(form.values()) == 1 + pyo.value(rounded)


def test_the_clock_is_checked_within_one_large_expression():
    class Counting(Clock):
        checks = 0

        def check(self):
            self.checks += 1
            if self.checks > 3:
                raise Stopped

    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=sum((m.x - k) ** 2 for k in range(1000)))
    with pytest.raises(Stopped):
        compile_for_solving(m, clock=Counting())
