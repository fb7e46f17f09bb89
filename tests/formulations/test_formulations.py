"""One harness for all formulations over scenarios, against enumeration."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Instance, lower_and_solve, same, seeds

from pyomo_chance.formulations.catalog import FORMULATIONS

EXACT = [("ccp.bigm", {}), ("ccp.bigm", {"strengthen": False}), ("ccp.hull", {})]


@pytest.mark.parametrize("seed", range(60))
def test_exact_forms_match_enumeration(seed):
    instance = Instance.random(seed, fixed_coefficients=seed % 5 == 0)
    expected = instance.optimum()
    for name, options in EXACT:
        m = instance.model(scenario_indexed=seed % 3 == 0)
        assert same(lower_and_solve(m, name, **options), expected), name
        assert expected is None or instance.is_feasible(m)


@pytest.mark.parametrize(
    "formulation", [f for f in FORMULATIONS if f.uses_scenarios], ids=lambda f: f.name
)
def test_every_registered_form_is_of_the_kind_that_it_declares(formulation):
    solved = 0
    for seed in range(100, 112):
        instance = Instance.random(seed, fixed_coefficients=True)  # which all forms take
        m, expected = instance.model(), instance.optimum()
        value = lower_and_solve(m, formulation.name, "ccp")
        assert formulation.kind == "safe" or same(value, expected)
        assert value is None or instance.is_feasible(m)
        solved += value is not None
    assert solved >= 3


@pytest.mark.parametrize("seed", range(30))
def test_safe_forms_match_their_definitions_and_are_feasible(seed):
    instance = Instance.random(seed)
    everything = instance.optimum_keeping(np.ones(len(instance.b), bool))
    for name, expected in (("ccp.cvar", instance.cvar_optimum()), ("ccp.scenario", everything)):
        m = instance.model(scenario_indexed=seed % 2 == 0)
        assert same(lower_and_solve(m, name), expected), name
        assert expected is None or instance.is_feasible(m)


@given(seeds, st.sampled_from([1e-2, 1e3]), st.sampled_from(["ccp.bigm", "ccp.hull", "ccp.cvar"]))
def test_rescaling_and_permuting_leave_the_answer_alone(seed, scale, name):
    instance = Instance.random(seed)
    changed = instance.permuted(seed).rescaled(scale, 1.0)
    assert same(lower_and_solve(changed.model(), name), lower_and_solve(instance.model(), name))


@given(seeds)
def test_derived_m_bounds_every_row_at_every_feasible_point(seed):
    instance = Instance.random(seed)
    m = instance.model()
    if lower_and_solve(m, "ccp.bigm") is None:
        return
    big_m = m.chance.big_m.to_numpy()
    for s, r in np.random.default_rng(seed).integers(0, big_m.shape, (3, 2)):
        worst = replace(instance, cost=instance.a[s, r], maximize=True).optimum()
        assert big_m[s, r] >= worst - instance.b[s, r] - 1e-5
