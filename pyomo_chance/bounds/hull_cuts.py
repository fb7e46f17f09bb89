"""Ahmed et al.'s Benders cuts (30) and (34), which project the copies u and w out of the hull.

Multipliers of the subproblem give one valid row for u and one for w. The box turns both into rows
with the same coefficients, and their sum is a cut in x = u + w. So a cut is valid whatever the
multipliers. The objective y and its lower bound `level` count in the unit of `cost`.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Matrix, row_maxima, scaled_rows, stacked, widened
from pyomo_chance.backends.parallel import Workers, chunks
from pyomo_chance.backends.registry import Backends
from pyomo_chance.kernels.batch import Batch
from pyomo_chance.kernels.layout import FARTHEST
from pyomo_chance.kernels.packing import row_scales
from pyomo_chance.problem.box import one_sided
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.scenario import AffineRows
from pyomo_chance.tightening.hull_region import without_far_bounds
from pyomo_chance.tightening.subproblems import FEW_LPS, fits_batch, in_tiny_lps

# A chunk is worth a thread from about this many entries of subproblems.
_CHUNK_ENTRIES = 2_000_000
_MOST_DENSE_ENTRIES = 20_000_000


@dataclass(frozen=True)
class Cuts:
    """slopes.x <= (1 - d) kept + d dropped + on_kept (y - level d) + on_dropped (y - level (1 - d))

    for the indicator d of each cut's scenario. They hold for every level below the optimum.
    """

    scenarios: Ints
    slopes: Floats
    kept: Floats
    dropped: Floats
    on_kept: Floats
    on_dropped: Floats

    @classmethod
    def joined(cls, parts: list["Cuts"]) -> "Cuts":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.scenarios)

    def __getitem__(self, chosen: Any) -> "Cuts":
        return Cuts(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def at(self, level: float) -> tuple[Floats, Floats, Floats]:
        """As rows: the coefficients of y and of d, and the limits."""
        limits = self.kept - level * self.on_dropped
        on_indicator = limits - self.dropped + level * self.on_kept
        return -self.on_kept - self.on_dropped, on_indicator, limits

    def violations(self, x: Floats, y: float, dropped: Floats, level: float) -> Floats:
        on_y, on_indicator, limits = self.at(level)
        return self.slopes @ x + on_y * y + on_indicator * dropped[self.scenarios] - limits


class Separator:
    """`cost` is None for the form (21), which has no rows for the objective."""

    def __init__(
        self, region: Program, rows: AffineRows, big_m: Floats, cost: Floats | None
    ) -> None:
        region = without_far_bounds(region)
        self.rows, self.big_m, width = rows, big_m, region.width
        shared = _table(*one_sided(region))
        if cost is not None:
            shared = stacked([shared, np.append(cost, [0.0, 1.0])], width + 2)
        box = np.array([region.lower, region.upper])
        # A free variable leaves u without bounds, which the compiled search needs.
        self.is_quick = bool(
            fits_batch(width + 2, 2 * shared.shape[0], rows.height)
            and big_m.size * width <= _MOST_DENSE_ENTRIES
            and np.isfinite(box).any(axis=0).all()
        )
        self._shared, self._box = shared.toarray() if self.is_quick else shared, box
        matrix, constants = rows.select(*rows.all_pairs())
        self._own = _table(matrix, -constants)
        self._sizes = _sizes(matrix, constants).reshape(big_m.shape)
        if self.is_quick:
            self._own = self._own.toarray().reshape(rows.count, rows.height, width + 2)
        self._solved = rows.count  # each is likely to come up

    def cuts(
        self,
        point: tuple[Floats, float, Floats],
        level: float,
        workers: Workers,
        among: Any = True,
    ) -> tuple[Cuts, Floats]:
        """At most one violated cut for each scenario, and the violations.

        A row with its M is such a cut too. Subproblems are solved only where those all hold, and
        only for the scenarios `among`.
        """
        x, y, dropped = point
        values = self.row_values(x)
        tolerance = 1e-6 * max(1.0, float(np.abs(x).max(initial=0.0)))
        scenarios = np.flatnonzero(values.max(axis=1) > tolerance)
        big_m = self.big_m[scenarios] / self._sizes[scenarios]
        share = np.maximum(dropped[scenarios, None], 1e-300)
        excess = values[scenarios] - np.minimum(big_m, share * big_m)
        by_row = excess.max(axis=1, initial=0.0) > tolerance
        parts = [self.row_cuts(scenarios[by_row], excess[by_row].argmax(axis=1))]
        rest = scenarios[~by_row & np.broadcast_to(among, len(dropped))[scenarios]]
        if len(rest):
            parts.append(self._by_subproblems(rest, x, y, dropped.clip(0, 1), level, workers))
        cuts = Cuts.joined(parts)
        violations = cuts.violations(x, y, dropped, level)
        return cuts[violations > tolerance], violations[violations > tolerance]

    def row_values(self, x: Floats) -> Floats:
        """In units of each row's largest coefficient."""
        return self.rows.values(x) / self._sizes

    def row_cuts(self, scenarios: Ints, rows: Ints) -> Cuts:
        """g <= M d, or g <= M where M is negative."""
        plain = self.plain_rows(scenarios, rows)
        big_m = self.big_m[scenarios, rows] / self._sizes[scenarios, rows]
        return replace(plain, kept=plain.kept + np.minimum(big_m, 0.0), dropped=plain.kept + big_m)

    def plain_rows(self, scenarios: Ints, rows: Ints) -> Cuts:
        """g <= 0, which holds only where the scenario is kept."""
        own = self._own
        if self.is_quick:
            lines = own[scenarios, rows]
        else:
            lines = own[scenarios * self.rows.height + rows].toarray()
        limits, nothing = lines[:, -2], lines[:, -1]
        return Cuts(scenarios, lines[:, :-2], limits, limits, nothing, nothing)

    def _by_subproblems(
        self, scenarios: Ints, x: Floats, y: float, dropped: Floats, level: float, workers: Workers
    ) -> Cuts:
        height = self.rows.height
        entries = (height + 2 * self._shared.shape[0] + 100) * (len(x) + 1)
        self._solved += len(scenarios)
        each = 3 * in_tiny_lps(len(x), height)  # a back end builds each of these afresh
        is_compiled = self.is_quick and self._solved * each > FEW_LPS
        x, jobs = np.clip(x, *self._box), []
        for part in chunks(len(scenarios), _CHUNK_ENTRIES // entries + 1 if is_compiled else 4):
            chosen = scenarios[part]
            lines = (chosen[:, None] * height + np.arange(height)).ravel()
            own = self._own[chosen if self.is_quick else lines]
            jobs.append((self._shared, own, self._box, (x, y, dropped[chosen]), level, is_compiled))
        sums = np.concatenate(workers.map(_solve_chunk, jobs))
        return _cuts_from(sums, scenarios, x, dropped[scenarios], self._box)


def _sizes(matrix: Matrix, limits: Floats) -> Floats:
    return row_scales(row_maxima(matrix, np.abs(matrix.data)), limits)


def _table(matrix: Matrix, limits: Floats) -> Matrix:
    """Lines [coefficients, limit, weight of the objective], scaled by the largest coefficient."""
    lines = sparse.hstack([matrix, sparse.csr_array(limits[:, None])], format="csr")
    return scaled_rows(widened(lines, matrix.shape[1] + 2), 1 / _sizes(matrix, limits))


def _solve_chunk(
    backends: Backends,
    shared: Any,
    own: Any,
    box: Floats,
    point: tuple[Floats, float, Floats],
    level: float,
    is_compiled: bool,
) -> Floats:
    """The subproblem (33) of each scenario: with w = x - u, an LP in u and the violation rho.

    Returns the lines on u and those on w, each added up by their multipliers.
    """
    x, y, dropped = point
    # u lies in (1 - d) times the box, and w in d times it. An open side stays open at 0.
    share = dropped.clip(1e-300, 1 - 1e-16)[:, None]
    least = np.maximum((1 - share) * box[0], x - share * box[1])
    most = np.maximum(least, np.minimum((1 - share) * box[1], x - share * box[0]))
    sums = np.full((len(dropped), 2, len(x) + 2), np.nan)
    if is_compiled:
        sums = _by_search(backends, shared, own, (least, most), point, level)
    height = own.shape[0] // len(dropped)
    for s in np.flatnonzero(np.isnan(sums[:, 0, 0])):
        lines = own[s] if own.ndim == 3 else own[s * height : (s + 1) * height]
        sums[s] = _by_backend(
            backends, shared, lines, (least[s], most[s]), (x, y, dropped[s]), level
        )
    return sums


def _by_search(
    backends: Backends,
    shared: Floats,
    own: Floats,
    ends: tuple[Floats, Floats],
    point: tuple[Floats, float, Floats],
    level: float,
) -> Floats:
    """The indicator d is a fixed column after u and rho, so that all scenarios share the rows."""
    x, y, dropped = point
    width, count = len(x), len(dropped)

    def rows(lines: Floats, sign: float, limits: Floats) -> Floats:
        on_d = lines[..., -2] + level * lines[..., -1]
        rest = np.stack([-np.ones_like(on_d), sign * on_d, limits], axis=-1)
        return np.concatenate([sign * lines[..., :-2], rest], axis=-1)

    on_u = rows(shared, 1.0, shared[:, -2] + y * shared[:, -1])
    on_w = rows(shared, -1.0, (y - level) * shared[:, -1] - shared[:, :-2] @ x)
    lower = np.column_stack([ends[0], np.zeros(count), dropped])
    upper = np.column_stack([ends[1], np.full(count, FARTHEST), dropped])
    costs = np.tile(np.eye(width + 2)[width], (count, 1))
    both, continuous = np.vstack([on_u, on_w]), np.zeros(width + 2, bool)
    batch = Batch(costs, lower, upper, continuous, both, rows(own, 1.0, own[..., -2]))
    prices = batch.prices(backends.clock)
    of_u, of_w, of_own = np.split(prices, [len(shared), len(both)], axis=1)
    return np.stack([of_u @ shared + np.einsum("sr,srj->sj", of_own, own), of_w @ shared], axis=1)


def _by_backend(
    backends: Backends,
    shared: Any,
    own: Any,
    ends: tuple[Floats, Floats],
    point: tuple[Floats, float, float],
    level: float,
) -> Floats:
    x, y, share = point
    width = len(x)
    on_u, on_w = stacked([own, shared], width + 2), widened(shared, width + 2)
    limits = np.append(
        on_u @ np.append(0 * x, [1 - share, y - level * share]),
        on_w @ np.append(-x, [share, y - level * (1 - share)]),
    )
    program = Program.box(0 * x, *ends).with_columns(1, 0.0, np.inf, 1.0)
    matrix = sparse.vstack([on_u[:, :width], -on_w[:, :width]])
    matrix = sparse.hstack([matrix, sparse.csr_array(-np.ones((len(limits), 1)))], format="csr")
    duals = backends.open(program.with_rows(matrix, -np.inf, limits), "LP").solve().duals
    backends.clock.check()
    multipliers = np.zeros(len(limits)) if duals is None else np.maximum(-duals, 0.0)
    return np.array([multipliers[: on_u.shape[0]] @ on_u, multipliers[on_u.shape[0] :] @ on_w])


def _cuts_from(sums: Floats, scenarios: Ints, x: Floats, dropped: Floats, box: Floats) -> Cuts:
    """Each variable takes its coefficient from the row for u or that for w, whichever cuts deeper.
    The other row pays for the difference at a bound of the variable."""
    on_u, on_w, is_open = sums[:, 0, :-2], sums[:, 1, :-2], np.isinf(box)

    def paid(change: Floats) -> Floats:
        """Only a free variable is forgiven its noise: a back end may scale a cut up."""
        noise = np.where(is_open.all(axis=0), 1e-11, 0.0)
        return change * np.where(change > noise, box[1], np.where(change < -noise, box[0], 0.0))

    share = dropped.clip(1e-15, 1 - 1e-15)[:, None]
    from_u = on_u * x - share * paid(on_u - on_w) >= on_w * x - (1 - share) * paid(on_w - on_u)
    slopes = np.where(from_u, on_u, on_w)
    slopes[(np.abs(slopes) <= 1e-9) & ~is_open.any(axis=0)] = 0.0
    kept = sums[:, 0, -2] + paid(slopes - on_u).sum(axis=1)
    released = sums[:, 1, -2] + paid(slopes - on_w).sum(axis=1)
    cuts = Cuts(scenarios, slopes, kept, released, sums[:, 0, -1], sums[:, 1, -1])
    return cuts[np.isfinite(kept + released)]
