"""What the benchmarks share: their arguments, a stopwatch and a table printer."""

import argparse
import resource
import sys
import time
from pathlib import Path

import pyomo.environ as pyo

import pyomo_chance  # noqa: F401


def parser(doc):
    parser = argparse.ArgumentParser(
        f"python -m benchmarks {Path(sys.argv[0]).stem}",
        description=doc,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    default = Path(__file__).parents[2] / "shared" / "data"
    parser.add_argument("--data", type=Path, default=default, help="folder of the public data")
    return parser


def timed(function, *args, **keywords):
    """The result, and the wall-clock seconds that it took."""
    start = time.perf_counter()
    return function(*args, **keywords), time.perf_counter() - start


def solve(model, solver, timelimit=None, **options):
    """results.chance of a ccp solver."""
    return pyo.SolverFactory(solver).solve(model, timelimit=timelimit, options=options).chance


def peak_megabytes():
    """Of this process so far."""
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def header(*names):
    """Starts a Markdown table."""
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}", flush=True)


def row(*cells):
    """Floats get three significant digits; format a cell first to have more."""
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(shown)} |", flush=True)
