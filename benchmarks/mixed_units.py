"""Random small models in units from 1e-6 to 1e9: counts the false claims of every solver and bound.

Each model goes to ccp, and to some of the other solvers and bounds that take it, in turn.
"""

import argparse
import logging
import os
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pyomo.environ as pyo

from benchmarks.common import header, row, solve
from benchmarks.random_models import Model
from pyomo_chance import ChanceError, objective_bound

SOLVERS = sorted(name for name in pyo.SolverFactory if name.startswith("ccp_"))
BOUNDS = [
    "continuous",
    "quantile",
    "grouped_quantile",
    "lagrangian",
    "quantile_lagrangian",
    "conic",
]
OTHERS = SOLVERS + BOUNDS + [f"{name}, strengthened" for name in BOUNDS]
PROOFS = ("optimal", "infeasible", "unbounded")
SECONDS = 20


def exceeds(value, reference, tolerance=1e-5):
    return value > reference + tolerance * (1 + min(abs(reference), 1e9))


def judge(model, name, m):
    """How it ended, and what is wrong with that, if anything."""
    if name not in ("ccp", *SOLVERS):
        method, _, strengthen = name.partition(", ")
        bound = objective_bound(m, method, bool(strengthen), timelimit=SECONDS, threads=1) / m.worth
        return "bound", f"the bound {bound}" if exceeds(bound, model.best) else None
    result = solve(m, name, SECONDS, threads=1, samples=100)
    end = result.termination
    if (end == "infeasible" and model.best < np.inf) or (
        end == "unbounded" and model.best > -np.inf
    ):
        return end, end
    if end == "noSolution" and not result.notes:
        return end, "no cause"
    if result.bound is not None and exceeds(result.bound / m.worth, model.best):
        return end, f"the bound {result.bound / m.worth}"
    if result.objective is None:
        return end, None
    # A variable that stands nowhere gets no value.
    x = np.array([m.x[k].value for k in m.x], dtype=float) / m.units
    x = np.where(np.isnan(x), np.clip(0, model.lower, model.upper), x)
    value = result.objective / m.worth
    miss = abs(value - model.cost @ x - max(pyo.value(m.penalty), 0.0))
    if not model.holds(x[None], 1e-5)[0] or exceeds(miss, 1e-9 * abs(x).sum()):
        return end, f"the point {x}"
    is_false = end == "optimal" and exceeds(value, model.best, 2e-4)
    return end, f"the value {value}" if is_false else None


def trial(seed, others):
    """(name, end, fault, seconds) for ccp, and for so many others that take the model."""
    model = Model.draw(seed)
    outcomes = []
    for name in ["ccp", *np.random.default_rng(seed).permutation(OTHERS).tolist()]:
        if len(outcomes) > others:
            break
        started = time.process_time()
        try:
            end, fault = judge(model, name, model.in_units())
        except ChanceError as error:
            if name != "ccp":
                continue
            end, fault = "refused", str(error)
        except Exception as error:  # a crash counts as wrong, and the run goes on
            end, fault = "crashed", repr(error)
        if name == "ccp":
            name += ", scenarios" if model.has_scenarios else ", normals and mixtures"
        fault = fault and f"{fault}, where the best is {model.best}"
        outcomes.append((name, end, fault, time.process_time() - started))
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--others", type=int, default=len(OTHERS), help="for each model")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    seeds = range(arguments.first, arguments.first + arguments.models)
    counts = defaultdict(Counter)
    with ProcessPoolExecutor(arguments.processes) as pool:
        trials = pool.map(partial(trial, others=arguments.others), seeds, chunksize=10)
        for seed, outcomes in zip(seeds, trials):
            for name, end, fault, seconds in outcomes:
                counts[name].update(
                    runs=1, proven=int(end in PROOFS), wrong=int(bool(fault)), seconds=seconds
                )
                if fault or (name == "ccp, scenarios" and end not in PROOFS):
                    print(f"seed {seed}, {name}: {fault or end}", flush=True)
    header("solver or bound", "models", "proven", "wrong", "mean time")
    for name, count in sorted(counts.items()):
        proven = f"{count['proven']:,}" if name.startswith("ccp") else ""
        mean = f"{1000 * count['seconds'] / count['runs']:.0f} ms"
        row(name, f"{count['runs']:,}", proven, count["wrong"], mean)
    raise SystemExit(any(count["wrong"] for count in counts.values()))


if __name__ == "__main__":
    main()
