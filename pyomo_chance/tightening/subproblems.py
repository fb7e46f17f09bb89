"""Minima over the ordinary constraints and one scenario at a time, on all cores.

Small linear subproblems over a bounded box go to the compiled search; the rest, and any that it
gives up on, go to a back end.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask, Matrix
from pyomo_chance.backends.base import Backend, Status
from pyomo_chance.backends.parallel import Workers, chunks
from pyomo_chance.backends.registry import Backends
from pyomo_chance.kernels.dense_search import minimize_each
from pyomo_chance.kernels.on_demand import kernel_for
from pyomo_chance.problem.box import one_sided, propagated
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.scenario import AffineRows
from pyomo_chance.tightening.lattice import objective_step

MOST_DENSE_COLUMNS = 250
MOST_DENSE_ENTRIES = 2_000_000
_FAR = 1e6
# The compiled search gives up after about this many multiplications: a second or so.
_MOST_STEPS = 5e9
# Subproblems that are worth a task, by whether they are dense and whether they have integers.
_LEAST_IN_CHUNK = {(True, False): 256, (True, True): 16, (False, False): 16, (False, True): 1}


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


def unit_rows(matrix: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Dense rows, each scaled so that its largest coefficient is one."""
    sizes = np.abs(matrix).max(axis=-1, initial=0.0)
    sizes = np.where(sizes > 0, sizes, np.where(limits != 0, np.abs(limits), 1.0))
    return matrix / sizes[..., None], limits / sizes


@dataclass(frozen=True)
class _Dense:
    """The region as the compiled search takes it, with its columns in branching order."""

    order: Ints
    rows: Floats
    limits: Floats
    box: Floats

    @classmethod
    def of(cls, region: Program) -> "_Dense | None":
        entries = region.width * region.matrix.shape[0]
        if not (region.is_linear and 0 < region.width <= MOST_DENSE_COLUMNS):
            return None
        box = np.array([region.lower, region.upper])
        if np.abs(box).max() > _FAR:
            implied = propagated(region)
            box = np.array([implied.lower, implied.upper])
        if np.abs(box).max() > _FAR or entries > MOST_DENSE_ENTRIES or np.any(box[0] > box[1]):
            return None
        order = np.argsort(-np.abs(region.cost), kind="stable")
        matrix, limits = one_sided(region)
        return cls(order, *unit_rows(matrix.toarray()[:, order], limits), box[:, order].copy())


class Subproblems:
    def __init__(self, region: Program, workers: Workers, work: float = 0.0) -> None:
        """`work` counts the steps taken so far, by which compiling comes to pay."""
        self.region, self.workers, self.work = region, workers, work
        self._dense = _Dense.of(region)

    def with_rows(self, matrix: Matrix, limits: Floats) -> "Subproblems":
        return Subproblems(self.region.with_rows(matrix, -np.inf, limits), self.workers, self.work)

    def is_quick(self, rows: AffineRows | None = None) -> bool:
        """Whether the compiled search takes these scenarios."""
        height = 0 if rows is None else rows.height
        return self._dense is not None and 64 * height * self.region.width <= MOST_DENSE_ENTRIES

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
        dense = self._dense if self.is_quick(rows) else None
        height = region.matrix.shape[0] + (0 if rows is None else rows.height)
        pivots = 50 * region.width if region.has_integers else region.width
        self.work += len(scenarios) * repeats * pivots * region.width * (height + 5)
        task = _Task(region, dense, cutoff, self.work)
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
    work: float


def _solve_chunk(
    backends: Backends, task: _Task, rows: AffineRows | None, costs: Floats | None
) -> Minima:
    width, repeats = task.region.width, 1 if costs is None else costs.shape[1]
    flat = None if costs is None else costs.reshape(-1, width)
    count = len(flat) if flat is not None else rows.count if rows is not None else 1
    minima = Minima(np.full(count, np.nan), np.full((count, width), np.nan))
    if task.dense is not None:
        _by_search(backends, task, task.dense, rows, flat, minima)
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
    backends: Backends,
    task: _Task,
    dense: _Dense,
    rows: AffineRows | None,
    costs: Floats | None,
    minima: Minima,
) -> None:
    region, order, count = task.region, dense.order, len(minima.bounds)
    own, own_limits = np.zeros((1, 0, region.width)), np.zeros((1, 0))
    if rows is not None:
        matrix, constants = rows.select(*rows.all_pairs())
        own = matrix.toarray()[:, order].reshape(rows.count, rows.height, -1)
        own, own_limits = unit_rows(own, -constants.reshape(rows.count, -1))
    table = np.vstack([own[0], dense.rows]).T.copy(order="C")
    limits = np.append(own_limits[0], dense.limits)
    own = np.concatenate([own, own_limits[..., None]], axis=2).copy(order="C")
    offset, step = (region.offset, objective_step(region)) if costs is None else (0.0, 0.0)
    costs = (np.tile(region.cost, (count, 1)) if costs is None else costs)[:, order]
    units = np.abs(costs).max(axis=1)
    units[units == 0] = 1.0
    cutoffs = (task.cutoff - offset) / units
    aims = (np.column_stack([costs, np.zeros(count), np.full(count, step)]) / units[:, None]).copy()
    aims[:, -2] = cutoffs
    search = kernel_for(minimize_each, task.work)
    nodes = int(_MOST_STEPS / (10 * region.width * (min(len(limits), 50) + 10)))
    nodes = 300 if search is minimize_each else nodes
    shared = (own, table, limits, dense.box.copy(), region.integer[order], nodes)
    bounds, points = minima.bounds, np.full(minima.points.shape, np.nan)
    stride = 1 if region.has_integers else 256  # between looks at the clock
    for first in range(0, count, stride):
        backends.clock.check()
        search(aims, *shared, first, min(first + stride, count), bounds, points)
        if region.has_integers and np.isnan(bounds[first]):  # the others are likely as hard
            break
    bounds[:] = np.where(bounds == cutoffs, task.cutoff, bounds * units + offset)
    minima.points[:, order] = points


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
        x = backends.open(_directions(backend.program)).solve().x
    if rows is not None:
        backend.delete_rows(added)
    return solution.bound, np.nan if x is None else x


def _directions(program: Program) -> Program:
    """The program over its recession cone, within the unit box."""
    return replace(
        program.relaxed(),
        lower=np.where(np.isinf(program.lower), -1.0, 0.0),
        upper=np.where(np.isinf(program.upper), 1.0, 0.0),
        row_lower=np.where(np.isinf(program.row_lower), -np.inf, 0.0),
        row_upper=np.where(np.isinf(program.row_upper), np.inf, 0.0),
    )
