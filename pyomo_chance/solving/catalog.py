"""Every method that is registered as a solver."""

from pyomo_chance.methods.adm import ADM
from pyomo_chance.methods.automatic import AUTOMATIC
from pyomo_chance.methods.benders import BENDERS
from pyomo_chance.methods.bisection import BISECTION
from pyomo_chance.methods.cvar import CVAR
from pyomo_chance.methods.efficient_points import EFFICIENT_POINTS
from pyomo_chance.methods.mixture import MIXTURE
from pyomo_chance.methods.nlp import NLP
from pyomo_chance.methods.sca import SCA
from pyomo_chance.methods.scenario_decomposition import SCENARIO_DECOMPOSITION

METHODS = (
    AUTOMATIC,
    CVAR,
    ADM,
    BISECTION,
    SCENARIO_DECOMPOSITION,
    BENDERS,
    SCA,
    NLP,
    MIXTURE,
    EFFICIENT_POINTS,
)
