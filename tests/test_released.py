"""What the first release, commit bc15f2b, made public. Add to these pins; never change one.

A later release may add names, options and optional arguments.
"""

import inspect
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory

import pyomo_chance
from models import knapsack
from pyomo_chance import ChanceConstraint, GaussianMixture, Normal, RandomParam, Scenarios
from pyomo_chance.backends.config import load_config
from pyomo_chance.run.options import COMMON_OPTIONS

SIGNATURES = {
    "ChanceConstraint.__init__": (
        "self, *sets, expr=None, rule=None, probability=None, risk=None, scenarios=None, "
        "weights=None, name=None, doc=None"
    ),
    "ChanceConstraint.construct": "self, data=None",
    "GaussianMixture": "weights, means, covs",
    "GaussianMixture.fit": (
        "data, components=None, *, criterion='aic', restarts=10, regularization=1e-4, seed=0"
    ),
    "Moments": "mean, cov",
    "Normal": "mean, cov=None, *, std=None",
    "RandomParam.__init__": "self, *sets, distribution=None, name=None, doc=None",
    "RandomParam.construct": "self, data=None",
    "Sampler": "function",
    "Scenarios": "data, probabilities=None",
    "Scenarios.read": (
        "path, *, separator=None, decimal=None, encoding=None, header='auto', labels=None, "
        "columns=None, probabilities=None, sheet=None, skip=()"
    ),
    "Scenarios.to_frame": "self",
    "evaluate": "model, data=None, samples=100_000, seed=0, confidence=0.95",
    "expectation": "expr",
    "frontier": (
        "model, constraint, probabilities, solver='ccp', *, timelimit=None, options=None, "
        "executor=None"
    ),
    "objective_bound": (
        "model, method, strengthen=False, relax_integers=False, groups=None, executor=None, *, "
        "timelimit=None, samples=None, seed=0, threads=None, config=None, size_limit=None"
    ),
    "plot_frontier": "table, ax=None",
    "plot_progress": "results, ax=None",
    "plot_slack": "model, constraint, ax=None, *, data=None, samples=2000, seed=0",
    "sample_size": "variables, risk, confidence=0.99",
}
NAMES = {"ChanceError", *(name.split(".")[0] for name in SIGNATURES)}

# An option's default, and then values that it takes: all of them, if it is a choice.
FLAG = (True, False)
COMMON = {
    "rel_gap": (1e-4, 0.01),
    "seed": (0, 3),
    "samples": (None, 50),
    "threads": (None, 1),
    "executor": (None,),
    "confidence": (None,),
    "assume_convex": (False, True),
    "config": (None, Path(__file__).parents[1] / "solvers.yml"),
    "size_limit": (10_000_000, 100_000),
}
SOLVERS = {
    "ccp": {},
    "ccp_cvar": {},
    "ccp_adm": {
        "rho": (None, 2.0),
        "kappa": (0.1, 0.5),
        "tolerance": (1e-6, 0),
        "max_iterations": (2000, 50),
    },
    "ccp_bisection": {"tolerance": (None, 0.01), "polish": FLAG},
    "ccp_scenario_decomposition": {
        "bound": ("quantile", "lagrangian", "quantile_lagrangian"),
        "groups": (None, 2, [[0, 1], [2, 3]]),
        "max_iterations": (10**9, 50),
    },
    "ccp_benders": {"form": ("hull_quantile", "hull"), "strengthen": FLAG},
    "ccp_sca": {
        "start": ("cvar", "epsilon"),
        "subproblem": (None, "rows", "gradient"),
        "epsilon": (None, 0.1),
        "tolerance": (1e-4, 0),
        "max_iterations": (300, 20),
        "polish": FLAG,
    },
    "ccp_nlp": {"restarts": (12, 0)},
    "ccp_mixture": {"max_iterations": (None, 50)},
    "ccp_efficient_points": {
        "method": ("primal", "dual"),
        "tolerance": (None, 1e-5),
        "max_iterations": (2000, 50),
        "box": (None, 10.0),
        "accelerate": FLAG,
    },
}
TRANSFORMATIONS = [
    "ccp.bigm",
    "ccp.cvar",
    "ccp.hull",
    "ccp.hull_conic",
    "ccp.hull_quantile",
    "ccp.mixing",
    "ccp.scenario",
    "ccp.socp",
]
BOUNDS = [
    "conic",
    "continuous",
    "grouped_quantile",
    "lagrangian",
    "quantile",
    "quantile_lagrangian",
]
SHIPPED_FILE = """\
# The back ends for each class of subproblem, in order of preference. The first that is
# installed is used. A file of your own, named by the option `config` or by the environment
# variable PYOMO_CHANCE_SOLVERS, replaces the classes that it lists:
#
#   MILP:
#     - name: gurobi_direct        # any solver that Pyomo knows
#       options: {MIPFocus: 1}
#     - highs
version: 1
LP: [highs]
MILP: [highs]
QP: [piqp]
MIQP: [scip]
SOCP: [clarabel]
MISOCP: [scip]
NLP: [ipopt, slsqp]
"""


def stock(distribution=None):
    """One of the four demands may go unmet, so the optimum is 3, and that of CVaR is 4."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 7))
    m.demand = RandomParam(distribution=distribution or Scenarios([1, 2, 3, 4]))
    m.cost = pyo.Objective(expr=m.x)
    m.met = ChanceConstraint(expr=m.x >= m.demand, risk=0.25)
    return m


def model_for(name):
    if name in ("ccp_nlp", "ccp_mixture", "ccp.socp"):
        return stock(Normal(3 - 0.6744898, std=1))  # whose upper quartile is 3
    m = stock()
    if name == "ccp_scenario_decomposition":
        m.bit = pyo.Var([1, 2, 4], domain=pyo.Binary)
        m.del_component("met")
        m.cost.expr = sum(k * m.bit[k] for k in m.bit)
        m.met = ChanceConstraint(expr=m.cost.expr >= m.demand, risk=0.25)
        m.del_component("x")
    return m


def breaks(released, current):
    """The arguments for which a call that worked would fail, or would mean something else."""
    old, new = (inspect.signature(function).parameters for function in (released, current))
    broken = [
        name
        for name, added in new.items()
        if name not in old
        and added.default is added.empty
        and added.kind not in (added.VAR_POSITIONAL, added.VAR_KEYWORD)
    ]
    for place, (name, was) in enumerate(old.items()):
        if (now := new.get(name)) is None:
            broken.append(name)
            continue
        if was.kind is was.KEYWORD_ONLY:
            is_reached = now.kind in (now.KEYWORD_ONLY, now.POSITIONAL_OR_KEYWORD)
        else:
            is_reached = now.kind is was.kind and list(new).index(name) == place
        if not is_reached or was.default not in (was.empty, now.default):
            broken.append(name)
    return broken


@pytest.mark.parametrize(
    ("current", "broken"),
    [
        (lambda a=0, b=1, c=2, d=3, *more, e=4: 0, []),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b, *, c=3: 0, ["b", "c"]),
        (lambda a, b=1: 0, ["c"]),
    ],
)
def test_which_changes_break_a_signature(current, broken):
    assert breaks(lambda a, b=1, *, c=2: 0, current) == broken


def test_names():
    assert set(pyomo_chance.__all__) >= NAMES
    assert issubclass(pyomo_chance.ChanceError, ValueError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    released = eval(f"lambda {SIGNATURES[name]}: None")
    assert breaks(released, attrgetter(name)(pyomo_chance)) == []


def test_attributes_of_components():
    m = stock(scenarios := Scenarios([1, 2, 3, 4]))
    assert len(scenarios) == 4
    assert m.demand.distribution is scenarios
    assert (m.met.probability, m.met.risk, m.met.transformation_block) == (0.75, 0.25, None)
    assert ChanceConstraint.Skip is pyo.Constraint.Skip
    pyo.TransformationFactory("ccp.bigm").apply_to(m, bigm=9)
    assert len(m.met.transformation_block.rows) == 4
    assert list(m.met.indicators) == [0, 1, 2, 3]
    assert m.met.big_m.to_numpy().tolist() == [[9]] * 4
    law = GaussianMixture([0.25, 0.75], [0, 1], [2, 3])
    assert (list(law.weights), list(law.means), list(law.covs)) == ([0.25, 0.75], [0, 1], [2, 3])
    assert law.comparison is None


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_keeps_its_arguments_and_defaults(name):
    def solve(
        model,
        timelimit=None,
        tee=False,
        load_solutions=True,
        options=None,
        warmstart=False,
        options_string=None,
        **keywords,
    ): ...

    solver = pyo.SolverFactory(name)
    assert breaks(solve, solver.solve) == []
    # No public name tells a default.
    options = {**COMMON_OPTIONS, **solver.method.options}
    released = {option: values[0] for option, values in (COMMON | SOLVERS[name]).items()}
    assert {option: options[option].default for option in released} == released


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_takes_its_options_in_both_factories(name):
    def require_answer(report):
        assert report.method == name
        assert 3 - 1e-4 <= report.objective <= 4 + 1e-4

    for option, values in SOLVERS[name].items():
        for value in values:
            results = pyo.SolverFactory(name).solve(model_for(name), options={option: value})
            require_answer(results.chance)
    with ThreadPoolExecutor(1) as executor:
        common = {option: values[-1] for option, values in COMMON.items()} | {"executor": executor}
        require_answer(ContribFactory(name).solve(model_for(name), solver_options=common).chance)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_transformation_takes_its_options(name):
    m = model_for(name)
    options = {
        key: COMMON[key][-1] for key in ("samples", "seed", "threads", "config", "size_limit")
    }
    clone = pyo.TransformationFactory(name).create_using(m, targets=[m.met], **options)
    assert m.met.transformation_block is None
    assert clone.met.transformation_block is not None


def test_the_defaults_of_transformations():
    def big_m(distribution, **options):
        m = stock(distribution)
        pyo.TransformationFactory("ccp.bigm").apply_to(m, **options)
        return m.met.big_m.to_numpy()

    law = Normal(3, std=1)
    assert np.array_equal(big_m(law), big_m(law, samples=1000, seed=0, strengthen=True))
    assert not np.array_equal(big_m(law), big_m(law, seed=1))
    assert big_m(None).sum() < big_m(None, strengthen=False).sum()


def test_attributes_of_results():
    results = pyo.SolverFactory("ccp").solve(stock())
    report = results.chance
    assert results.solver.termination_condition == report.termination == "optimal"
    assert (results.problem.lower_bound, results.problem.upper_bound) == pytest.approx((3, 3))
    assert (report.objective, report.bound, report.gap) == pytest.approx((3, 3, 0), abs=1e-6)
    assert (report.method, report.samples, report.sample_bound) == ("ccp", None, None)
    assert report.time > 0
    assert isinstance(report.notes, list)
    assert set(report.history) >= {"time", "step", "incumbent", "bound", "gap"}
    assert set(report.probabilities) >= {"required", "probability", "lower", "upper"}
    assert report.probabilities.probability["met"] == 0.75


def test_attributes_of_results_that_only_some_solves_have():
    report = pyo.SolverFactory("ccp_efficient_points").solve(stock()).chance
    assert report.weights @ report.points.to_numpy() == pytest.approx([3])
    assert report.iterations >= 0
    options = {"samples": 200, "confidence": 0.9}
    report = pyo.SolverFactory("ccp_cvar").solve(stock(Normal(2, std=1)), options=options).chance
    assert report.samples == 200
    assert report.probabilities.loc["met", ["in_sample", "certified"]].min() >= 0.75
    m = knapsack.build(*knapsack.generate(6, 2, 20), risk=0.2)
    assert (
        pyo.SolverFactory("ccp_benders").solve(m, options={"strengthen": False}).chance.nodes >= 0
    )


def test_columns_of_tables():
    m = stock()
    table = pyomo_chance.frontier(m, m.met, [0.5, 0.75])
    assert set(table) >= {"probability", "objective", "bound", "achieved", "termination", "time"}
    assert table.objective.tolist() == pytest.approx([2, 3])
    assert 0.75 in table.attrs["points"]
    m.x.value = 2
    assert set(pyomo_chance.evaluate(m)) >= {"required", "probability", "lower", "upper"}


@pytest.mark.parametrize("method", BOUNDS)
def test_methods_of_objective_bound(method):
    assert 0 < pyomo_chance.objective_bound(stock(), method) <= 3 + 1e-6


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            SHIPPED_FILE,
            {
                "LP": [("highs", {})],
                "MILP": [("highs", {})],
                "QP": [("piqp", {})],
                "MIQP": [("scip", {})],
                "SOCP": [("clarabel", {})],
                "MISOCP": [("scip", {})],
                "NLP": [("ipopt", {}), ("slsqp", {})],
            },
        ),
        (
            (Path(__file__).parent / "data" / "solvers-version-1.yml").read_text(),
            {
                "LP": [
                    (
                        "highs",
                        {
                            "presolve": "off",
                            "primal_feasibility_tolerance": 1e-8,
                            "random_seed": 7,
                            "output_flag": False,
                        },
                    ),
                    ("clarabel", {}),
                ],
                "MILP": [("scip", {})],
                "QP": [("clarabel", {}), ("piqp", {})],
                "MIQP": [("scip", {"limits/gap": 0.001})],
                "SOCP": [("clarabel", {}), ("scip", {})],
                "MISOCP": [("gurobi_direct", {"MIPFocus": 1}), ("scip", {})],
                "NLP": [("pyomo:ipopt", {}), ("slsqp", {})],
            },
        ),
    ],
    ids=["shipped", "every form"],
)
def test_a_version_1_file_opens_whole(text, expected, tmp_path, warnings_logged):
    path = tmp_path / "solvers.yml"
    path.write_text(text)
    config = load_config(path)
    assert {kind: [(c.name, c.options) for c in config[kind]] for kind in expected} == expected
    assert not warnings_logged
    report = pyo.SolverFactory("ccp_cvar").solve(stock(), options={"config": path}).chance
    assert report.objective == pytest.approx(4)
