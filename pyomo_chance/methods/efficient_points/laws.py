"""Which distributions have an exact oracle, and the one for correlated normal rows."""

import itertools
import math

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Matrix
from pyomo_chance.distributions.laws import GaussianLaw
from pyomo_chance.methods.efficient_points.marginals import Marginals
from pyomo_chance.methods.efficient_points.smooth import Standardized
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.probability.formulas import independent_marginals
from pyomo_chance.problem.probability.joint_normal import normal_cdf, normal_cdf_and_gradient
from pyomo_chance.problem.right_hand_sides import split_law

_TINY = 1e-300
_DRAWS = 2000


def standardized(chance: LawChance) -> Standardized | None:
    """None if the law has to be sampled."""
    loadings, gaussian = split_law(chance)[1], chance.rows.gaussian
    if marginals := independent_marginals(chance.rows):
        law = Marginals(marginals, loadings)
        return law if law.is_usable else None
    if gaussian is not None and len(gaussian.weights) == 1:
        return JointNormal(gaussian, loadings)
    return None


class JointNormal(Standardized):
    """Rows that are affine in normal data, with a covariance of any rank."""

    has_curvature = True

    def __init__(self, law: GaussianLaw, loadings: Matrix) -> None:
        self.centre = np.append(law.means[0], 1.0) @ loadings
        slopes, factor = loadings[:-1].T, sparse.csr_array(law.factors[0])
        spread = (slopes @ factor).toarray()
        std = np.linalg.norm(spread, axis=1)
        # What is left where terms cancel is rounding.
        random = std > 1e-7 * np.linalg.norm((abs(slopes) @ abs(factor)).toarray(), axis=1)
        unit = spread[random] / std[random, None]
        twin = [np.argmax(unit @ row > 1 - 1e-13) for row in unit]
        leaders, coordinates = np.unique(np.array(twin, dtype=np.intp), return_inverse=True)
        self._unit, self.size = unit[leaders], len(leaders)
        self.scale = np.where(random, std, 0.0)
        self.coordinate = np.zeros(len(std), dtype=np.intp)
        self.coordinate[random] = coordinates

    def quantiles(self, tails: Floats) -> Floats:
        from scipy.special import ndtri

        return -ndtri(tails)

    def log_cdf(self, z: Floats) -> float:
        return math.log(max(normal_cdf(self._unit, z), _TINY))

    def log_cdf_and_gradient(self, z: Floats) -> tuple[float, Floats]:
        value, gradient = normal_cdf_and_gradient(self._unit, z)
        return math.log(max(value, _TINY)), gradient / max(value, 1e-12)

    def curvature(self, z: Floats, gradient: Floats) -> Floats:
        """A mixed derivative is a pair's density times the others' probability given the pair,
        for which counting draws is good enough. The diagonal follows from the rest."""
        correlation, hessian = self._unit @ self._unit.T, np.zeros((self.size, self.size))
        normals = np.random.default_rng(0).standard_normal((self._unit.shape[1], _DRAWS))
        excess = self._unit @ normals - z[:, None]
        for pair in map(list, itertools.combinations(range(self.size), 2)):
            own = correlation[np.ix_(pair, pair)]
            if (determinant := np.linalg.det(own)) > 1e-12:
                inverse = np.linalg.inv(own)
                given = excess - correlation[:, pair] @ inverse @ excess[pair]
                density = math.exp(-z[pair] @ inverse @ z[pair] / 2) / math.sqrt(determinant)
                hessian[pair, pair[::-1]] = density * np.mean(given.max(axis=0) <= 1e-9) / math.tau
        return hessian - np.diag(z * gradient + (correlation * hessian).sum(axis=1))
