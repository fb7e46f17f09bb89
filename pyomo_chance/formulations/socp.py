"""The cone form of rows that are affine in normal data, or in data with known moments:

mean(x) + k std(x) <= 0, with k the normal quantile, or sqrt((1 - risk) / risk) by the
one-sided Chebyshev bound. Exact for one row. Several share the risk equally (safe).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Matrix, scaled_rows, stacked
from pyomo_chance.formulations.base import Formulation, Lowering
from pyomo_chance.problem import needs
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.cone import Cone
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.probability.moment_maps import moment_maps
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.rows.random import RandomRows


def conic_misfit(chance: LawChance) -> str | None:
    rows = chance.rows
    if not rows.is_affine_in_data:
        return f"{chance.name} is nonlinear in the random data, so no cone describes it"
    if not rows.is_normal:
        return f"{chance.name} has data that are neither Normal nor Moments"
    if chance.risk == 0:
        return f"{chance.name} asks for a probability of one, which no cone gives"
    if chance.risk > 0.5 and not rows.has_moments:
        return f"{chance.name} has a probability below one half, where its set is not convex"
    return None


def _conic_data(problem: Problem) -> str | None:
    for chance in problem.chances:
        return f"{chance.name} is given by scenarios, not by Normal or Moments data"
    return next(filter(None, map(conic_misfit, problem.laws)), None)


@dataclass(frozen=True)
class ConeForm:
    """Of any number of constraints: matrix @ x <= limits, and cones. Both are sorted by owner."""

    matrix: Matrix
    limits: Floats
    cone: Cone
    row_owners: Ints
    cone_owners: Ints
    random_rows: Ints  # of each constraint

    @classmethod
    def of(cls, laws: Sequence[LawChance]) -> "ConeForm":
        rows = RandomRows.joined([law.rows for law in laws])
        owner = np.repeat(np.arange(len(laws)), [law.rows.height for law in laws])
        mean, spread, source = moment_maps(rows)
        is_random = np.bincount(source, minlength=rows.height) > 0
        counts = np.bincount(owner[is_random], minlength=len(laws))
        k = np.array(list(map(_multiple, laws, counts.tolist())))[owner[source]]
        spread, source = scaled_rows(spread, k)[k > 0], source[k > 0]
        lengths = np.bincount(source, minlength=rows.height)

        # The norm of one number is the larger of it and its negative.
        lone, steady = lengths[source] == 1, np.flatnonzero(lengths == 0)
        varies = (np.diff(spread[:, :-1].indptr) > 0)[lone]
        signs = np.where(varies, 1.0, np.sign(spread[lone][:, [-1]].toarray().ravel()))
        centres, steps = mean[source[lone]], scaled_rows(spread[lone], signs)
        linear = stacked([mean[steady], centres + steps, (centres - steps)[varies]], mean.shape[1])
        origins = np.concatenate([steady, source[lone], source[lone][varies]])
        linear = linear[np.argsort(origins, kind="stable")]

        heads = np.flatnonzero(lengths > 1)
        conic = stacked([-mean[heads], spread[~lone]], mean.shape[1])
        conic = conic[np.argsort(np.append(heads, source[~lone]), kind="stable")]
        sizes = lengths[heads] + 1
        cone = Cone(conic[:, :-1], _constants(conic), np.cumsum(sizes) - sizes)
        owners = owner[np.sort(origins)], owner[heads]
        return cls(linear[:, :-1], -_constants(linear), cone, *owners, counts)

    def write(self, extension: Extension, owner: int | None = None) -> None:
        """All of it, or one constraint's part."""
        ends = [0, len(self.random_rows)] if owner is None else [owner, owner + 1]
        rows = slice(*np.searchsorted(self.row_owners, ends))
        extension.add_rows("rows", self.matrix[rows], upper=self.limits[rows])
        if len(cones := np.arange(*np.searchsorted(self.cone_owners, ends))):
            extension.cones.append(self.cone.take(cones))


def _multiple(law: LawChance, random_rows: int) -> float:
    risk = law.risk / max(random_rows, 1)
    return math.sqrt((1 - risk) / risk) if law.rows.has_moments else -NormalDist().inv_cdf(risk)


def _constants(matrix: Matrix) -> Floats:
    return np.asarray(matrix[:, [-1]].toarray().ravel())


def write_socp(extension: Extension, chance: LawChance, lowering: Lowering) -> None:
    laws = lowering.problem.laws
    if "socp" not in lowering.shared:
        lowering.shared["socp"] = ConeForm.of(laws), {law.name: k for k, law in enumerate(laws)}
    form, numbers = lowering.shared["socp"]
    form.write(extension, numbers[chance.name])
    if (count := form.random_rows[numbers[chance.name]]) > 1:
        lowering.warn(
            f"{chance.name} is a joint constraint, so ccp.socp splits its risk by Bonferroni: "
            f"each of its {count} random rows may fail with probability {chance.risk / count:.4g}. "
            "That is safe, but not exact."
        )


SOCP = Formulation(
    name="ccp.socp",
    summary="A second-order cone for each row that is affine in Normal or Moments data.",
    kind="safe",
    write=write_socp,
    needs=(_conic_data, needs.affine_rows),
    uses_scenarios=False,
)
