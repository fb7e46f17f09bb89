"""Every formulation that is registered as a transformation."""

from pyomo_chance.formulations.bigm import BIGM
from pyomo_chance.formulations.cvar import CVAR
from pyomo_chance.formulations.hull import HULL
from pyomo_chance.formulations.mixing import MIXING
from pyomo_chance.formulations.scenario import SCENARIO
from pyomo_chance.formulations.socp import SOCP

FORMULATIONS = (
    BIGM,
    HULL,
    MIXING,
    CVAR,
    SCENARIO,
    SOCP,
)
