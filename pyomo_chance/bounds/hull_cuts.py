"""Ahmed et al.'s Benders cuts (30) and (34), which project the copies u and w out of the hull.

Multipliers of the subproblem give one valid row for u and one for w. The box turns both into rows
with the same coefficients, and their sum is a cut in x = u + w. So a cut is valid whatever the
multipliers. The objective y and its lower bound `level` count in the unit of `cost`.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Matrix, row_maxima, stacked, widened
from pyomo_chance.backends.parallel import Workers, chunks
from pyomo_chance.backends.registry import Backends
from pyomo_chance.backends.scaling import scaled_rows
from pyomo_chance.kernels.hull_separation import separate
from pyomo_chance.kernels.on_demand import kernel_for
from pyomo_chance.problem.box import one_sided
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.scenario import AffineRows
from pyomo_chance.tightening.hull_region import without_far_bounds
from pyomo_chance.tightening.subproblems import MOST_DENSE_COLUMNS, MOST_DENSE_ENTRIES

# A chunk is worth a thread from about this many entries of subproblems.
_CHUNK_ENTRIES = 2_000_000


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
        self._shared = _Shared.of(shared, np.array([region.lower, region.upper]), rows)
        matrix, constants = rows.select(*rows.all_pairs())
        self._own = _table(matrix, -constants)
        self._sizes = _sizes(matrix, constants).reshape(big_m.shape)
        if self.is_quick:
            self._own = self._own.toarray().reshape(rows.count, rows.height, width + 2)
        self._work = 0.0

    @property
    def is_quick(self) -> bool:
        return self._shared.rows is not None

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
        shared, height = self._shared, self.rows.height
        entries = (height + 2 * shared.table.shape[0] + 100) * (len(x) + 1)
        self._work += 20 * entries * len(scenarios)
        x, jobs = np.clip(x, *shared.box), []
        for part in chunks(len(scenarios), _CHUNK_ENTRIES // entries + 1 if self.is_quick else 4):
            chosen = scenarios[part]
            lines = (chosen[:, None] * height + np.arange(height)).ravel()
            own = self._own[chosen if self.is_quick else lines]
            jobs.append((shared, own, (x, y, dropped[chosen]), level, self._work))
        sums = np.concatenate(workers.map(_solve_chunk, jobs))
        return _cuts_from(sums, scenarios, x, dropped[scenarios], shared.box)


def _sizes(matrix: Matrix, limits: Floats) -> Floats:
    sizes = row_maxima(matrix, np.abs(matrix.data))
    return np.where(sizes > 0, sizes, np.where(limits != 0, np.abs(limits), 1.0))


def _table(matrix: Matrix, limits: Floats) -> Matrix:
    """Lines [coefficients, limit, weight of the objective], scaled by the largest coefficient."""
    lines = sparse.hstack([matrix, sparse.csr_array(limits[:, None])], format="csr")
    return scaled_rows(widened(lines, matrix.shape[1] + 2), 1 / _sizes(matrix, limits))


@dataclass(frozen=True)
class _Shared:
    """What all scenarios' subproblems have in common; dense if the compiled loops take them."""

    table: Any
    box: Floats
    rows: Floats | None

    @classmethod
    def of(cls, table: Matrix, box: Floats, rows: AffineRows) -> "_Shared":
        width = rows.width
        entries = width * max(table.shape[0], rows.count * rows.height / 10)
        if width > MOST_DENSE_COLUMNS or entries > MOST_DENSE_ENTRIES:
            return cls(table, box, None)
        dense = table.toarray()
        matrix = np.vstack([np.zeros((rows.height, width)), dense[:, :-2], -dense[:, :-2]])
        return cls(dense, box, np.vstack([matrix.T, -np.ones(len(matrix))]).copy(order="C"))


def _solve_chunk(
    backends: Backends,
    shared: _Shared,
    own: Any,
    point: tuple[Floats, float, Floats],
    level: float,
    work: float,
) -> Floats:
    x, y, dropped = point
    sums = np.zeros((len(dropped), 2, len(x) + 2))
    if shared.rows is None:
        sums[:] = np.nan
    else:
        # Copies, since arrays that came from another process may be read-only.
        arrays = (np.array(a) for a in (own, shared.table, shared.rows, shared.box, x, dropped))
        kernel_for(separate, work)(*arrays, float(level), float(y), sums)
    height = own.shape[0] // len(dropped)
    for s in np.flatnonzero(np.isnan(sums[:, 0, 0])):
        lines = own[s * height : (s + 1) * height] if shared.rows is None else own[s]
        sums[s] = _by_backend(backends, shared, lines, (x, y, dropped[s]), level)
    return sums


def _by_backend(
    backends: Backends, shared: _Shared, own: Any, point: tuple[Floats, float, float], level: float
) -> Floats:
    x, y, share = point
    width, (lower, upper) = len(x), shared.box
    on_u, on_w = stacked([own, shared.table], width + 2), widened(shared.table, width + 2)
    limits = np.append(
        on_u @ np.append(0 * x, [1 - share, y - level * share]),
        on_w @ np.append(-x, [share, y - level * (1 - share)]),
    )
    # An open side stays open when its share is zero.
    share = min(max(share, 1e-300), 1 - 1e-16)
    least = np.maximum((1 - share) * lower, x - share * upper)
    most = np.maximum(least, np.minimum((1 - share) * upper, x - share * lower))
    program = Program.box(0 * x, least, most).with_columns(1, 0.0, np.inf, 1.0)
    matrix = sparse.vstack([on_u[:, :width], -on_w[:, :width]])
    matrix = sparse.hstack([matrix, sparse.csr_array(-np.ones((len(limits), 1)))], format="csr")
    duals = backends.open(program.with_rows(matrix, -np.inf, limits), "LP").solve().duals
    backends.clock.check()
    multipliers = np.zeros(len(limits)) if duals is None else np.maximum(-duals, 0.0)
    return np.array([multipliers[: on_u.shape[0]] @ on_u, multipliers[on_u.shape[0] :] @ on_w])


def _cuts_from(sums: Floats, scenarios: Ints, x: Floats, dropped: Floats, box: Floats) -> Cuts:
    """Each variable takes its coefficient from the row for u or that for w, whichever cuts deeper.
    The other row pays for the difference at a bound of the variable."""
    on_u, on_w = sums[:, 0, :-2], sums[:, 1, :-2]
    difference = on_u - on_w
    difference[np.abs(difference) <= 1e-11] = 0.0
    paid_by_w = difference * np.where(difference > 0, box[1], np.where(difference < 0, box[0], 0))
    paid_by_u = -difference * np.where(difference < 0, box[1], np.where(difference > 0, box[0], 0))
    share = dropped.clip(1e-15, 1 - 1e-15)[:, None]
    from_u = on_u * x - share * paid_by_w >= on_w * x - (1 - share) * paid_by_u
    slopes = np.where(from_u, on_u, on_w)
    slopes[np.abs(slopes) <= 1e-13] = 0.0
    kept = sums[:, 0, -2] + np.where(from_u, 0.0, paid_by_u).sum(axis=1)
    released = sums[:, 1, -2] + np.where(from_u, paid_by_w, 0.0).sum(axis=1)
    cuts = Cuts(scenarios, slopes, kept, released, sums[:, 0, -1], sums[:, 1, -1])
    return cuts[np.isfinite(kept + released)]
