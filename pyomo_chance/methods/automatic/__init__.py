"""ccp: reads the structure of a problem, and takes the best route for it."""

from pyomo_chance.methods.automatic.closed_forms import moments_have_a_cone
from pyomo_chance.methods.automatic.routes import ROUTES
from pyomo_chance.problem import needs
from pyomo_chance.run.method import Method
from pyomo_chance.run.state import Run, Stop

_NAMES_SHOWN = 4


def solve_automatically(run: Run) -> Stop:
    while True:
        route, chances = next((r, c) for r in ROUTES if (c := r.covers(run.problem)) is not None)
        names = ", ".join(chance.name for chance in chances[:_NAMES_SHOWN]) or "The model"
        if len(chances) > _NAMES_SHOWN:
            names += f" and {len(chances) - _NAMES_SHOWN:,} more"
        run.note(f"{names}: {route.structure}, so {route.method}.".replace("`", ""))
        if (stop := route.take(run, chances)) is not None:
            return stop


AUTOMATIC = Method(
    name="ccp",
    summary="Chooses and combines the methods for chance constraints.",
    solve=solve_automatically,
    needs=(moments_have_a_cone, needs.smooth_functions),
)
