"""Subproblems and hull cuts from the search, against enumeration."""

import itertools
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest
from exact_cases import knapsack
from hypothesis import given
from oracle import seeds

from pyomo_chance.backends.parallel import Workers
from pyomo_chance.bounds import hull_cuts
from pyomo_chance.kernels import batch
from pyomo_chance.kernels.search.quantile import select
from pyomo_chance.kernels.search.tree import TREE
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening import subproblems
from pyomo_chance.tightening.lattice import objective_step, rounded_up

CORNERS = np.array(list(itertools.product([0.0, 1.0], repeat=9)))


def assert_minima_without_the_best_corners(seed, excluded):
    case, scale = knapsack(seed, 9, 2, 6, 0.2, True), [1, 0.1, 2.0**-20][seed % 3]
    problem, (joint,) = case.problem(scale), case.joints
    values = CORNERS @ problem.base.cost + 7
    holds = (np.einsum("srj,pj->spr", joint.a, CORNERS) <= joint.b[:, None]).all(axis=2)
    gone = np.argsort(np.where(holds.any(axis=0), values, np.inf))[:excluded][::-1]
    holds[:, gone] = False
    expected = np.where(holds, values, np.inf).min(axis=1)
    cutoff = np.median(expected) - scale / 4 if seed % 2 else np.inf
    region = replace(problem.base, offset=7.0)
    region = region.with_rows(2 * CORNERS[gone] - 1, -np.inf, CORNERS[gone].sum(axis=1) - 1)
    found = subproblems.Subproblems(region, Workers(), work=np.inf).of_scenarios(
        problem.chances[0].affine, np.arange(6), cutoff=cutoff
    )
    close = {"rel": 0, "abs": 1e-7 * scale}
    assert np.minimum(found.bounds, cutoff) == pytest.approx(np.minimum(expected, cutoff), **close)
    below = expected < cutoff
    assert found.points[below] @ region.cost + 7 == pytest.approx(expected[below], **close)


@given(seeds)
def test_minima_with_a_cutoff_and_many_rows_need_no_back_end(seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(subproblems, "_by_backend")
        assert_minima_without_the_best_corners(seed, [1, 40, 150, 512][seed % 4])


@pytest.mark.parametrize("trouble", ["effort", "depth", "compiler"])
def test_a_back_end_takes_what_the_search_gives_up(trouble, monkeypatch):
    TREE.loading.result()
    broken = Future()
    broken.set_exception(RuntimeError("no compiler"))
    setting = {
        "effort": (batch, "_SLICE", 1),
        "depth": (batch, "_MOST_DEPTH", 2),
        "compiler": (TREE, "_loading", broken),
    }
    monkeypatch.setattr(*setting[trouble])
    monkeypatch.setattr(batch, "_MOST_SLICES", 2)
    assert_minima_without_the_best_corners(0, 5)


@pytest.mark.parametrize("seed", range(3))
def test_hull_cuts_are_as_deep_as_a_back_ends_and_hold_without_a_tolerance(seed, monkeypatch):
    """A back end scales a cut up by its least entries, so an error of 1e-11 cuts points off."""
    case, rng = knapsack(seed, 9, 3, 40, 0.2, False), np.random.default_rng(seed)
    problem, (joint,) = case.problem(), case.joints
    region = problem.base.with_rows(np.eye(9)[0] + np.eye(9)[1], -np.inf, 1.0)
    point = np.append([0.3, 0.5], rng.uniform(0.5, 1, 7)), 0.0, rng.uniform(0, 0.4, 40)
    found = []
    for few in (np.inf, 0):
        monkeypatch.setattr(hull_cuts, "FEW_LPS", few)
        no_m = np.full((40, 3), np.inf)
        separator = hull_cuts.Separator(region, problem.chances[0].affine, no_m, None)
        found.append(separator.cuts(point, 0.0, Workers()))
        monkeypatch.setattr(hull_cuts, "_by_backend", None)
    (_, expected), (cuts, violations) = found
    assert len(cuts) > 5
    assert violations == pytest.approx(expected, abs=1e-6)
    for x in CORNERS[CORNERS[:, :2].sum(axis=1) <= 1]:
        for dropped in (1.0 * (joint.a @ x > joint.b).any(axis=1), np.ones(40)):
            assert cuts.violations(x, 0.0, dropped, 0.0).max() <= 1e-14


@given(seeds)
def test_selection_matches_sorting(seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.integers(0, 6, (2, rng.integers(0, 12))).astype(float)
    order = np.argsort(values)
    for room in range(int(weights.sum()) + 2):
        expected = values[order][np.cumsum(weights[order]) > room].min(initial=np.inf)
        assert select(values.copy(), weights.copy(), len(values), room) == expected


@pytest.mark.parametrize("unit", [1, 0.1, 1 / 3, 2.0**-40, 1e12])
@pytest.mark.parametrize(
    ("costs", "step"),
    [([6, -10, 0, 15], 1), ([12, 18], 6), ([100003, 200017], 1), ([1, 2**0.5, np.pi], 0), ([0], 0)],
)
def test_the_objective_step_is_found_at_any_scale(costs, step, unit):
    program = Program.box(unit * np.array(costs, float), 0.0, 1.0)
    assert objective_step(program) == 0
    program = replace(program, integer=np.ones(len(costs), bool))
    assert objective_step(program) == pytest.approx(step * unit, rel=1e-12, abs=0)
    assert rounded_up(2.5 * step * unit, program) == pytest.approx(3 * step * unit, 1e-12, 0)
