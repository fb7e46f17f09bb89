import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from oracle import seeds
from scipy.optimize import linprog

from pyomo_chance.kernels.knapsacks import knapsack_maxima
from pyomo_chance.problem.budget import Budget


@pytest.mark.parametrize(
    ("risk", "total", "count"), [(0.29, 100, 29), (1 - 0.9, 10, 1), (0.099, 10, 0)]
)
def test_the_count_is_immune_to_rounding(risk, total, count):
    assert Budget(np.full(total, 1 / total), risk).count == count


@settings(max_examples=100)
@given(seeds)
def test_knapsack_and_quantile_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    weights = rng.random(9) if seed % 2 else rng.integers(1, 4, 9)
    budget = Budget(weights / weights.sum(), rng.choice([0.1, 0.3, 0.5]))
    values = rng.normal(size=9)
    masks = np.array(list(itertools.product([False, True], repeat=9)))
    allowed = masks[masks @ budget.probabilities <= budget.risk + 1e-12]
    dropped, bound = budget.best_to_drop(values)
    assert budget.allows(dropped)
    assert values[dropped].sum() == bound == pytest.approx((allowed @ values).max())
    assert budget.quantile(values) == min(values[~mask].max() for mask in allowed)
    row, capacity = budget.row
    assert (masks @ row <= capacity + 1e-6).sum() == len(allowed)


@settings(max_examples=150)
@given(seeds)
def test_continuous_knapsacks_match_an_lp(seed):
    rng = np.random.default_rng(seed)
    cost, weight = rng.integers(-3, 4, (2, 5)).astype(float)
    lower, upper = rng.choice([0, -2, -2, -np.inf], 5), rng.choice([0, 1, 3, 3, np.inf], 5)
    capacity = float(rng.integers(-12, 6))
    lp = linprog(
        -cost, [weight], [capacity], bounds=list(zip(lower, upper)), options={"presolve": False}
    )
    expected = {2: -np.inf, 3: np.inf}[lp.status] if lp.status else -lp.fun
    found = knapsack_maxima(cost[None], weight[None], np.array([capacity]), lower, upper, 1)
    assert found[0, 0] == pytest.approx(expected)


def test_the_compiled_threaded_kernel_agrees_with_plain_python():
    rng = np.random.default_rng(0)
    costs, weights = rng.normal(size=(2, 600, 12))
    box = (np.full(12, -1.0), np.full(12, 2.0))
    compiled = knapsack_maxima(costs, weights, np.ones(600), *box, 2)
    assert compiled[-5:] == pytest.approx(
        knapsack_maxima(costs[-5:], weights, np.ones(600), *box, 1)
    )
