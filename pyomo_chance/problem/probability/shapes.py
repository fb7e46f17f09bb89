"""What the shape of a scipy.stats density says about the sets on which it has enough mass."""

from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats

# scipy.stats families whose density is log-concave, always or if no shape is below the number.
_LOG_CONCAVE_DENSITY = {
    **dict.fromkeys(("norm", "truncnorm", "halfnorm", "skewnorm", "exponnorm"), -np.inf),
    **dict.fromkeys(("expon", "truncexpon", "uniform", "triang", "trapezoid"), -np.inf),
    **dict.fromkeys(("logistic", "halflogistic", "laplace", "hypsecant", "cosine"), -np.inf),
    **dict.fromkeys(("gumbel_r", "gumbel_l", "loggamma", "rayleigh", "maxwell"), -np.inf),
    **dict.fromkeys(("gamma", "erlang", "weibull_min", "weibull_max", "beta"), 1.0),
    **dict.fromkeys(("chi", "gennorm", "powerlaw"), 1.0),
    "chi2": 2.0,
}
# These have a log-concave distribution function whatever their shape, which is enough for a
# variable that is bounded from above only.
_LOG_CONCAVE_CDF = {"lognorm", "gamma", "chi2", "weibull_min", "pareto", "lomax", "fisk"}
# These too have one peak, whatever their shape.
_UNIMODAL = {*_LOG_CONCAVE_CDF, "t", "cauchy", "invgauss", "invgamma"}
NAMED_FAMILIES = _LOG_CONCAVE_DENSITY.keys() | _LOG_CONCAVE_CDF
_HALVINGS, _NEGLIGIBLE = 48, 1e-13
# In interquartile ranges. Beyond it, as under a heavy tail, a window's ends lose their digits.
_WIDEST = 1e6


def is_log_concave(marginal: Any, is_upper: bool = False) -> bool:
    family = marginal.dist
    if not type(family).__module__.startswith("scipy.stats"):
        return False
    names = (family.shapes or "").replace(",", " ").split()
    given = {**dict(zip(names, marginal.args)), **marginal.kwds}
    least = _LOG_CONCAVE_DENSITY.get(family.name)
    if least is not None and all(np.all(given[name] >= least) for name in names):
        return True
    return is_upper and family.name in _LOG_CONCAVE_CDF


def is_unimodal(marginal: Any) -> bool:
    is_scipys = type(marginal.dist).__module__.startswith("scipy.stats")
    return is_scipys and (marginal.dist.name in _UNIMODAL or is_log_concave(marginal))


def window_ends(law: Any, widths: Floats, risks: Floats) -> tuple[Floats, Floats]:
    """Of the windows of each width that leave out at most its risk: the highest lower end, and the
    lowest upper end. The density has one peak. Where there is none, they are too far apart."""
    low, high = law.ppf(risks), law.isf(risks)
    # A wider window has the same ends, and would cost the bisection its digits.
    widths = np.minimum(widths, law.isf(_NEGLIGIBLE * risks) - law.ppf(_NEGLIGIBLE * risks))
    low = np.where(widths < _WIDEST * (law.isf(0.25) - law.ppf(0.25)), low, np.nan)

    def fits(top: Floats) -> Any:
        return law.cdf(top - widths) + law.sf(top) <= risks

    def last(holds: Any, inside: Floats, outside: Floats) -> Floats:
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            is_inside = holds(middle)
            inside, outside = np.where(is_inside, [middle, outside], [inside, middle])
        return inside

    # A window gains by moving up while the density is higher at its top.
    best = last(lambda top: law.pdf(top) > law.pdf(top - widths), high, low + widths)
    has_one = (high <= low + widths) & fits(best)
    bottom, top = last(fits, best, low + widths) - widths, last(fits, best, high)
    return np.where(has_one, bottom, low), np.where(
        has_one, top, np.maximum(high, low + 2 * widths)
    )
