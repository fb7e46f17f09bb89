"""Many small LPs or MILPs in one call of the search. Each is a tree without scenarios."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_chance.arrays import Floats, Mask
from pyomo_chance.clock import Clock
from pyomo_chance.kernels.layout import CHANCE, JOB, LP, SECOND, WORK, Jobs
from pyomo_chance.kernels.packing import margin, packed_rows, perturbed
from pyomo_chance.kernels.search.jobs import FEW_ROWS
from pyomo_chance.kernels.search.tree import TREE

# A job that takes more slices of effort, or a deeper stack, is given up with all after it.
_SLICE, _MOST_SLICES, _MOST_DEPTH = SECOND // 20, 60, 400
# A smaller price comes from the perturbation of the costs.
_LEAST_PRICE = 1e-9
# A bound may be this share below its point's value, as a back end's may.
_SHORTFALL = 1e-7


@dataclass(frozen=True)
class Batch:
    """A job for each row of `costs`, within finite bounds: the same for all, or a row for each.

    Rows are scaled lines [coefficients, limit]. The jobs share out the blocks of `own` evenly and
    in order. Results are nan where the search gives up, or is not compiled in time.
    """

    costs: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    shared: Floats
    own: Floats

    def minima(self, clock: Clock, cutoff: float, step: float) -> tuple[Floats, Floats]:
        """Lower bounds and points that attain them, or else `cutoff` and no point.

        The objective's values are multiples of `step`, unless that is 0.
        """
        units = np.abs(self.costs).max(axis=1)
        units[units == 0] = 1.0
        costs, shifts = perturbed(self.costs / units[:, None], self.lower, self.upper)
        sizes = np.abs(costs) @ self._reach + 1.0
        cutoffs = np.clip(cutoff / units + shifts, -sizes, sizes)
        jobs = self._search(clock, costs, cutoffs, 0.99 * step / units.max())
        bounds, points = (jobs["cutoff"] - shifts) * units, jobs["best"][:, : len(self.integer)]
        bounds = step * np.ceil(bounds / step - 1e-4) if step else bounds
        # A bound falls short by the margins of a wide box, or by a node that could not be solved.
        terms = self.costs * points
        is_found = terms.sum(axis=1) - bounds <= _SHORTFALL * (np.abs(terms).sum(axis=1) + units)
        is_found &= np.isfinite(jobs["best_value"])
        bounds[~is_found], points[~is_found] = np.nan, np.nan
        bounds[(jobs["cutoff"] == cutoffs) & (jobs["best_value"] == math.inf)] = cutoff
        return bounds, np.where(self.integer, np.round(points) + 0.0, points)

    def prices(self, clock: Clock) -> Floats:
        """Of LPs with costs of size one: a column for each shared row, and for each own one."""
        costs, _ = perturbed(self.costs, self.lower, self.upper)
        jobs = self._search(clock, costs, np.abs(costs) @ self._reach + 1.0, 0.0)
        shared = len(self.shared)
        prices = np.zeros((len(jobs), shared + self.own.shape[1]))
        which, place = np.nonzero(jobs["prices"][:, : len(self.integer)] > _LEAST_PRICE)
        rows = jobs["rows"][which, place]
        rows = np.where(rows < shared, rows, rows - jobs["first"][which] + shared)
        prices[which, rows] = jobs["prices"][which, place]
        prices[~np.isfinite(jobs["best_value"])] = np.nan
        return prices

    @property
    def _reach(self) -> Floats:
        return np.atleast_2d(np.maximum(-self.lower, self.upper)).max(axis=0)

    def _search(self, clock: Clock, costs: Floats, cutoffs: Floats, gain: float) -> Jobs:
        (count, width), height, reach = costs.shape, self.own.shape[1], self._reach
        lines = np.vstack([self.shared, *self.own])
        rows = packed_rows(lines[:, :-1], lines[:, -1], reach, np.abs(lines[:, -1]))
        jobs = np.zeros(count, JOB)
        for name, values in (("cost", costs), ("lower", self.lower), ("upper", self.upper)):
            jobs[name][:, :width] = values
        jobs["first"] = len(self.shared) + height * (np.arange(count) * len(self.own) // count)
        jobs["end"], jobs["margin"] = jobs["first"] + height, margin(costs, reach)
        jobs["cutoff"], jobs["best_value"] = cutoffs, np.nan
        works, stack = np.zeros(1, WORK), np.empty((_MOST_DEPTH, 2 * width))
        work, lps, chances = works[0], np.zeros(1, LP), np.zeros(1, CHANCE)
        work["width"], work["integer"][:width] = width, self.integer
        work["shared"], work["held_rows"][:FEW_ROWS] = len(self.shared), np.arange(FEW_ROWS)
        work["least_gain"], work["relative_gain"], work["effort_limit"] = gain, 1e-10, _SLICE
        explore, slices = TREE.if_in_time(clock), 0
        while explore and math.isnan(jobs["best_value"][-1]) and slices < _MOST_SLICES:
            clock.check()
            job, work["effort"] = int(work["job"]), 0
            explore(works, rows, lps, chances, stack, jobs)
            slices = slices + 1 if work["job"] == job else 0
        return jobs
