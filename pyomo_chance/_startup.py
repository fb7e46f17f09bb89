"""Imports SciPy without scipy.stats, which is slow to load and which most solves never use.

Pyomo has an import hook that loads scipy.stats as soon as anyone imports SciPy. Loading SciPy
straight from the path avoids all hooks. Pyomo loads the rest when it first uses SciPy itself.
"""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec

if "scipy" not in sys.modules and (_spec := PathFinder.find_spec("scipy")) and _spec.loader:
    sys.modules["scipy"] = module_from_spec(_spec)
    try:
        _spec.loader.exec_module(sys.modules["scipy"])
    except BaseException:
        del sys.modules["scipy"]  # as after any failed import
        raise
