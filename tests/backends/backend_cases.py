"""Small programs with known optima, and a way to open them in one back end."""

from dataclasses import replace

import numpy as np
import pytest

from pyomo_chance.backends.config import CLASSES, Choice
from pyomo_chance.backends.registry import Backends, is_installed
from pyomo_chance.clock import Clock
from pyomo_chance.problem.program import Program


def open_in(name, program, options=None, clock=None, threads=None):
    if not is_installed(name):
        pytest.skip(f"{name} is not installed")
    config = dict.fromkeys(CLASSES, (Choice(name, options or {}),))
    return Backends(config, clock or Clock(), threads).open(program)


def knapsack(items=18, rows=4, seed=1):
    """Profits follow weights, so that the root node does not settle it."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(100, 1000, (rows, items)).astype(float)
    program = Program.box(-weights.sum(0) - rng.integers(0, 20, items), 0, 1)
    program = program.with_rows(weights, -np.inf, weights.sum(1) / 2)
    return replace(program, integer=np.ones(items, bool))


def enumerated(program):
    points = (np.arange(2**program.width)[:, None] >> np.arange(program.width)) & 1
    fits = (points @ program.matrix.toarray().T <= program.row_upper).all(1)
    return (points[fits] @ program.cost).min()
