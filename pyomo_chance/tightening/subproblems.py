"""Minima over the ordinary constraints and one scenario at a time, on all cores.

Linear subproblems of few variables in a bounded box go to the compiled search, once there are
enough of them to pay for loading it. The rest, and any that it gives up on, go to a back end.
"""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask, Matrix
from pyomo_chance.backends.base import Backend, Status
from pyomo_chance.backends.parallel import Workers, chunks
from pyomo_chance.backends.registry import Backends
from pyomo_chance.kernels import layout
from pyomo_chance.kernels.batch import Batch
from pyomo_chance.kernels.packing import unit_rows
from pyomo_chance.problem.box import one_sided, propagated
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.scenario import AffineRows
from pyomo_chance.tightening.lattice import objective_step

MOST_DENSE_COLUMNS = layout.MOST_COLUMNS
# A row takes a kilobyte, and a task holds those of many scenarios.
_MOST_ROWS = 100_000
# Subproblems that are worth a task, by whether they are dense and whether they have integers.
_LEAST_IN_CHUNK = {(True, False): 256, (True, True): 16, (False, False): 16, (False, True): 1}
# A back end solves about so many tiny LPs in the time that numba needs to start.
FEW_LPS = 500


@dataclass(frozen=True)
class Minima:
    """Lower bounds (inf over an empty set), and the points that attain them (nan where none).

    Under costs of the caller's, a bound of -inf comes with a direction of descent instead.
    """

    bounds: Floats
    points: Floats

    @property
    def found(self) -> Mask:
        return ~np.isnan(self.points).any(axis=1) & np.isfinite(self.bounds)


@dataclass(frozen=True)
class _Dense:
    """The region as the compiled search takes it."""

    lines: Floats
    box: Floats

    @classmethod
    def of(cls, region: Program) -> "_Dense | None":
        if not region.is_linear or not fits_batch(region.width, 2 * region.matrix.shape[0]):
            return None
        box = np.array([region.lower, region.upper])
        if np.abs(box).max() > layout.FARTHEST:
            implied = propagated(region)
            box = np.array([implied.lower, implied.upper])
        if np.abs(box).max() > layout.FARTHEST or np.any(box[0] > box[1]):
            return None
        box = np.where(region.integer, [np.ceil(box[0] - 1e-9), np.floor(box[1] + 1e-9)], box)
        matrix, limits = one_sided(region)
        return cls(unit_rows(matrix.toarray(), limits), box)


def fits_batch(width: int, shared_rows: int, own_rows: int = 0) -> bool:
    """Whether the compiled search takes subproblems of this shape."""
    height = shared_rows + 64 * own_rows
    return 0 < width <= MOST_DENSE_COLUMNS and height <= _MOST_ROWS


def in_tiny_lps(width: int, height: int, integers: int = 0) -> float:
    """What a subproblem counts for. A larger one takes longer, and more like it will follow."""
    return (1 + width * height / 50) * (1 + integers)


class Subproblems:
    def __init__(self, region: Program, workers: Workers, work: float = 0.0) -> None:
        """`work` counts the tiny LPs so far, by which loading the search comes to pay."""
        self.region, self.workers, self.work = region, workers, work
        self._dense = _Dense.of(region)

    def with_rows(self, matrix: Matrix, limits: Floats) -> "Subproblems":
        return Subproblems(self.region.with_rows(matrix, -np.inf, limits), self.workers, self.work)

    def is_quick(self, rows: AffineRows | None = None) -> bool:
        """Whether the compiled search takes these scenarios."""
        height = 0 if rows is None else rows.height
        return self._dense is not None and fits_batch(
            self.region.width, len(self._dense.lines), height
        )

    def of_scenarios(
        self,
        rows: AffineRows,
        scenarios: Ints,
        costs: Floats | None = None,
        cutoff: float = math.inf,
    ) -> Minima:
        """Of the region's objective, or of a row of `costs` each. No point is sought at or above
        `cutoff`, which may then stand for the minimum."""
        return self._minima(rows, scenarios, None if costs is None else costs[:, None], cutoff)

    def of_costs(self, costs: Floats) -> Minima:
        """Over the region alone."""
        return self._minima(None, np.arange(len(costs)), costs[:, None], math.inf)

    def of_pairs(self, rows: AffineRows, scenarios: Ints, costs: Floats) -> Floats:
        """The bounds alone, for every row of `costs` (a column each) in every scenario."""
        each = np.broadcast_to(costs, (len(scenarios), *costs.shape))
        return self._minima(rows, scenarios, each, math.inf).bounds.reshape(each.shape[:2])

    def _minima(
        self, rows: AffineRows | None, scenarios: Ints, costs: Floats | None, cutoff: float
    ) -> Minima:
        """`costs` has some rows for each scenario."""
        region, repeats = self.region, 1 if costs is None else costs.shape[1]
        height = region.matrix.shape[0] + (0 if rows is None else rows.height)
        each = in_tiny_lps(region.width, height, int(region.integer.sum()))
        self.work += len(scenarios) * repeats * each
        dense = self._dense if self.is_quick(rows) and self.work > FEW_LPS else None
        task = _Task(region, dense, cutoff)
        least = _LEAST_IN_CHUNK[dense is not None, region.has_integers]
        jobs = [
            (
                task,
                None if rows is None else rows.take(scenarios[part]),
                None if costs is None else costs[part],
            )
            for part in chunks(len(scenarios) * bool(repeats), least // max(repeats, 1) + 1)
        ]
        parts = self.workers.map(_solve_chunk, jobs)
        return Minima(
            np.concatenate([np.zeros(0), *(part.bounds for part in parts)]),
            np.vstack([np.zeros((0, region.width)), *(part.points for part in parts)]),
        )


@dataclass(frozen=True)
class _Task:
    region: Program
    dense: _Dense | None
    cutoff: float


def _solve_chunk(
    backends: Backends, task: _Task, rows: AffineRows | None, costs: Floats | None
) -> Minima:
    width, repeats = task.region.width, 1 if costs is None else costs.shape[1]
    flat = None if costs is None else costs.reshape(-1, width)
    count = len(flat) if flat is not None else rows.count if rows is not None else 1
    minima = Minima(np.full(count, np.nan), np.full((count, width), np.nan))
    if task.dense is not None:
        minima = _by_search(backends, task, task.dense, rows, flat)
    left = np.flatnonzero(np.isnan(minima.bounds))
    if len(left):
        backend = backends.open(task.region if flat is None else task.region.with_cost(flat[0]))
        for k in left.tolist():
            cost = None if flat is None else flat[k]
            minima.bounds[k], minima.points[k] = _by_backend(
                backend, backends, rows, k // repeats, cost
            )
    return minima


def _by_search(
    backends: Backends, task: _Task, dense: _Dense, rows: AffineRows | None, costs: Floats | None
) -> Minima:
    region, own = task.region, np.zeros((1, 0, task.region.width + 1))
    if rows is not None:
        matrix, constants = rows.select(*rows.all_pairs())
        own = unit_rows(matrix.toarray(), -constants).reshape(rows.count, rows.height, -1)
    offset, step = (region.offset, objective_step(region)) if costs is None else (0.0, 0.0)
    costs = np.tile(region.cost, (len(own), 1)) if costs is None else costs
    batch = Batch(costs, dense.box[0], dense.box[1], region.integer, dense.lines, own)
    bounds, points = batch.minima(backends.clock, task.cutoff - offset, step)
    return Minima(np.where(bounds == task.cutoff - offset, task.cutoff, bounds + offset), points)


def _by_backend(
    backend: Backend,
    backends: Backends,
    rows: AffineRows | None,
    scenario: int,
    cost: Floats | None,
) -> tuple[float, Floats | float]:
    if rows is not None:
        matrix, constants = rows.select(np.full(rows.height, scenario), np.arange(rows.height))
        added = backend.add_rows(matrix, -np.inf, -constants)
    if cost is not None:
        backend.set_cost(cost)
    solution = backend.solve()
    backends.clock.check()
    x = solution.x
    if solution.status is Status.UNBOUNDED and cost is not None:
        x = backends.open(backend.program.directions()).solve().x
    if rows is not None:
        backend.delete_rows(added)
    return solution.bound, np.nan if x is None else x
