"""A mixture of normal distributions, given or fitted to data."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_chance.distributions.labels import Layout, axis_labels, probability_vector
from pyomo_chance.distributions.laws import Distribution, GaussianLaw
from pyomo_chance.distributions.mixture_fit import fit_mixture
from pyomo_chance.distributions.normal import Spread
from pyomo_chance.errors import ChanceError


class GaussianMixture(Distribution):
    """With probability weights[k], a draw is normal with the mean means[k] and covariance covs[k].

    A scalar parameter takes numbers for both, and `covs` are then variances. Labelled means (the
    rows of a DataFrame) and covariances are matched to the index by label.
    """

    comparison: Any = None  # after `fit`: a DataFrame with a row for each number of components

    def __init__(self, weights: Any, means: Any, covs: Any) -> None:
        if not all(hasattr(part, "__len__") for part in (weights, means, covs)) or not len(weights):
            raise ChanceError("GaussianMixture takes a list each of weights, means and covs.")
        self.weights = probability_vector(
            list(weights), len(weights), None, "The weights of GaussianMixture"
        )
        self.means, self.covs = means, covs
        rows = [row for _, row in means.iterrows()] if len(axis_labels(means)) == 2 else list(means)
        if not len(weights) == len(rows) == len(covs):
            raise ChanceError(
                f"GaussianMixture: the shapes differ. It has {len(weights)} weights, {len(rows)} "
                f"means and {len(covs)} covariances, and needs one of each for every component."
            )
        self._parts = [
            Spread(f"component {k} of GaussianMixture", mean, [[cov]] if np.isscalar(cov) else cov)
            for k, (mean, cov) in enumerate(zip(rows, covs))
        ]
        if len(sizes := {part.size or 0 for part in self._parts}) > 1:
            raise ChanceError(
                f"GaussianMixture: the shapes differ. Its components have {sorted(sizes)} entries."
            )

    @classmethod
    def fit(
        cls,
        data: Any,
        components: int | Iterable[int] | None = None,
        *,
        criterion: str = "aic",
        restarts: int = 10,
        regularization: float = 1e-4,
        seed: int = 0,
    ) -> "GaussianMixture":
        """By EM, from `restarts` starts. `components` is a number, or the numbers among which
        `criterion` ("aic" or "bic") chooses; by default one to six, as far as the rows allow.
        Each variance grows by `regularization` times that of its column."""
        *parameters, comparison = fit_mixture(
            data, components, criterion, restarts, regularization, seed
        )
        mixture = cls(*parameters)
        mixture.comparison = comparison
        return mixture

    def __repr__(self) -> str:
        return f"GaussianMixture({len(self.weights)} components)"

    def _bind(self, layout: Layout) -> GaussianLaw:
        laws = [part.law(layout) for part, weight in zip(self._parts, self.weights) if weight > 0]
        means = np.vstack([law.means for law in laws])
        factors = tuple(law.factors[0] for law in laws)
        return GaussianLaw(self.weights[self.weights > 0], means, factors)
