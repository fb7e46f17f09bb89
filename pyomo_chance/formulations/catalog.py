"""Every formulation that is registered as a transformation."""

from pyomo_chance.formulations.bigm import BIGM
from pyomo_chance.formulations.cvar import CVAR
from pyomo_chance.formulations.hull import HULL
from pyomo_chance.formulations.hull_conic import HULL_CONIC
from pyomo_chance.formulations.hull_quantile import HULL_QUANTILE
from pyomo_chance.formulations.mixing import MIXING
from pyomo_chance.formulations.scenario import SCENARIO
from pyomo_chance.formulations.socp import SOCP

FORMULATIONS = (
    BIGM,
    HULL,
    HULL_QUANTILE,
    HULL_CONIC,
    MIXING,
    CVAR,
    SCENARIO,
    SOCP,
)
