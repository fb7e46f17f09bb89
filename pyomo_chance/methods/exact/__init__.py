"""The exact method for affine rows over finitely many scenarios."""

from pyomo_chance.methods.exact.mip import solve_mip
from pyomo_chance.methods.exact.start import find_start
from pyomo_chance.methods.run import Run, Stop


def solve_exactly(run: Run) -> Stop:
    """Proves an optimum, infeasibility or unboundedness. The run may hold a point already."""
    return find_start(run) or solve_mip(run)
