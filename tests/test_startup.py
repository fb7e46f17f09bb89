"""Importing the package leaves scipy.stats for later, and leaves Pyomo and SciPy whole."""

import subprocess
import sys
from pathlib import Path

PROGRAM = """
import sys
import pyomo.environ as pyo
import pyomo_chance
assert "scipy.stats" not in sys.modules

import numpy
from pyomo.common.numeric_types import native_numeric_types
assert numpy.float32 in native_numeric_types

from pyomo.common.dependencies import scipy, scipy_available
assert scipy_available and scipy.stats.norm.cdf(0) == 0.5
"""


def test_scipy_stats_waits_until_it_is_used():
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=Path(__file__).parents[1], check=True)
