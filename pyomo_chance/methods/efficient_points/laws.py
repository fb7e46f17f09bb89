"""Which distributions have an exact oracle."""

from pyomo_chance.methods.efficient_points.marginals import Marginals
from pyomo_chance.methods.efficient_points.smooth import Standardized
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.formulas import independent_marginals
from pyomo_chance.problem.right_hand_sides import split_law


def standardized(chance: LawChance) -> Standardized | None:
    """None if the law has to be sampled."""
    loadings = split_law(chance)[1]
    if marginals := independent_marginals(chance.rows):
        law = Marginals(marginals, loadings)
        return law if law.is_usable else None
    return None
