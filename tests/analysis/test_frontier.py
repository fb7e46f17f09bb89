"""frontier and the plots."""

import io
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from oracle import Instance
from scipy.stats import norm

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Normal,
    RandomParam,
    Scenarios,
    frontier,
    plot_frontier,
    plot_progress,
    plot_slack,
)


def covering(distribution):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 14))
    m.d = RandomParam(distribution=distribution)
    m.goal = pyo.Objective(expr=m.x)
    m.met = ChanceConstraint(expr=m.x >= m.d, probability=0.8)
    return m


def test_it_follows_the_quantile_in_the_order_given_and_leaves_the_model_alone():
    m = covering(Normal(10, std=2))
    table = frontier(m, m.met, [0.95, 0.6, 0.99, 0.8])
    assert table.probability.tolist() == [0.95, 0.6, 0.99, 0.8]
    assert table.termination.tolist() == ["optimal", "optimal", "infeasible", "optimal"]
    found = table.dropna()
    assert found.objective.tolist() == pytest.approx(norm(10, 2).ppf(found.probability))
    assert found.achieved.tolist() == pytest.approx(found.probability.tolist())
    assert table.attrs["points"][0.95] == {"x": pytest.approx(13.289707)}
    assert (m.x.value, m.met.probability) == (None, 0.8)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("solver", ["ccp", "ccp_adm"])
def test_it_is_monotone_and_agrees_with_enumeration(seed, solver):
    instance, levels = Instance.random(seed), [1.0, 0.8, 0.7, 0.5]
    table = frontier(instance.model(), "chance", levels, solver)
    sign = -1 if instance.maximize else 1
    assert (sign * table.objective.dropna()).round(9).is_monotonic_decreasing
    for level, row in zip(levels, table.itertuples()):
        expected = replace(instance, risk=1 - level).optimum()
        if expected is not None and solver == "ccp":
            assert row.objective == pytest.approx(expected, rel=2e-4, abs=1e-6)
        if not np.isnan(row.objective):
            assert instance.is_no_better(row.objective, expected)
            assert np.isnan(row.bound) or instance.is_no_better(expected, row.bound)


def test_a_level_starts_from_the_stricter_levels_point(monkeypatch):
    module = sys.modules["pyomo_chance.analysis.frontier"]
    starts, drive = [], module.drive
    monkeypatch.setattr(module, "drive", lambda m, run, x: starts.append(x) or drive(m, run, x))
    frontier(covering(Scenarios(range(1, 11))), "met", [0.5, 0.9, 0.7])
    assert starts[0] is None
    assert starts[1] / starts[2] == pytest.approx([9 / 7])  # in the scaled variable


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_progress_bar_shows_on_a_terminal_only(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    frontier(covering(Scenarios(range(1, 11))), "met", [0.5, 0.9])
    assert ("frontier" in stream.getvalue()) == is_terminal


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("mat", [0.9]), "Did you mean 'met'"),
        (("met", [90]), "write 0.9"),
        (("met", 0.9), "a list of probabilities"),
        (("met", [0.9], "highs"), "no solver 'highs'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ChanceError, match=message):
        frontier(covering(Normal(10, std=2)), *arguments)


def test_plots_draw_the_data_on_the_axes_given():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    first, second, third, fourth = figure.subplots(4)
    days = pd.date_range("2020-01-01", periods=10)
    m = covering(Scenarios(pd.Series([3, 9, 1, 10, 2, 4, 5, 6, 7, 8], index=days)))
    assert plot_frontier(frontier(m, m.met, [0.9, 0.5]), first) is first
    assert first.lines[0].get_xydata().tolist() == [[0.5, 5], [0.9, 9]]
    assert plot_progress(pyo.SolverFactory("ccp_adm").solve(m), ax=second) is second
    assert [line.get_ydata()[-1] for line in second.lines] == pytest.approx([8, 0])
    assert plot_slack(m, m.met, third).collections[1].get_offsets()[:, 1].tolist() == [-1, -2]
    plot_slack(m, "met", fourth, data={"d": Normal(8, std=1)})
    assert len(fourth.collections[1].get_offsets()) == pytest.approx(1000, abs=80)
    figure.savefig(io.BytesIO())
