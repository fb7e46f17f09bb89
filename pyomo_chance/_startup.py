"""Imports SciPy without scipy.stats, which takes a second and which most solves never use.

Pyomo has an import hook that loads scipy.stats as soon as anyone imports SciPy. With the hook set
aside for this one import, Pyomo loads it when it first uses SciPy itself.
"""

import sys

# With the hook still in place, which is how Pyomo learns of NumPy's number types.
import numpy  # noqa: F401

_hooks = [
    (position, finder)
    for position, finder in enumerate(sys.meta_path)
    if type(finder).__name__ == "DeferredImportCallbackFinder"
]
for _, _finder in _hooks:
    sys.meta_path.remove(_finder)
try:
    import scipy  # noqa: F401
finally:
    for _position, _finder in _hooks:
        sys.meta_path.insert(_position, _finder)
