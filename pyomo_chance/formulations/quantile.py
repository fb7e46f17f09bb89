"""One row with one random term (exact): a(x) + xi b(x) <= 0 holds often enough exactly when it
holds at the upper quantile of xi where b >= 0, and at the lower one where b <= 0.

Two sides of one such row have quantiles too, if b is a number and the density has one peak.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Ints, sums_by
from pyomo_chance.formulations.base import add_scenario_rows
from pyomo_chance.problem.batches import Batch, RangeBatch, at_features, batched, random_rows
from pyomo_chance.problem.chance import Chance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.rows.factored import ONE
from pyomo_chance.problem.rows.scenario import ScenarioRows


@dataclass(frozen=True)
class AtQuantiles:
    """Rows of a batch, with the lower quantiles as one scenario and the upper ones as another."""

    members: list[Any]  # those that the pairs stand in for
    rows: ScenarioRows
    pairs: tuple[Ints, Ints]
    owners: Ints  # of each pair, among `members`

    def write(self, extension: Extension) -> None:
        nothing = sparse.csr_array((len(self.owners), extension.width))
        add_scenario_rows(extension, self.rows, self.pairs, nothing)


def at_quantiles(chances: Iterable[Chance]) -> Iterator[AtQuantiles]:
    """For the constraints that are of this kind."""
    single = (c for c in chances if (rows := random_rows(c)) and len(rows.features) == 1)
    batches = (batch for batch in batched(single)[0] if not isinstance(batch, RangeBatch))
    return (found for found in map(_of_batch, batches) if found.members)


def _of_batch(batch: Batch) -> AtQuantiles:
    terms, table = batch.rows.terms, np.array(batch.quantiles())
    random = terms.feature != ONE
    is_side = sums_by(terms.row, random & (terms.column != ONE), terms.height) == 0
    rises = sums_by(terms.row, random * terms.coefficient, terms.height) > 0
    needed = ~is_side | np.array([~rises, rises])
    # With the two in the wrong order, as below one half, the set is not convex.
    fits = (np.isfinite(table) | ~needed).all(axis=0) & (is_side | (table[0] <= table[1]))
    own = replace(terms, feature=np.where(random, terms.row, ONE), feature_count=terms.height)
    rows = at_features(replace(batch.rows, terms=own), np.where(needed & fits, table, 0.0))
    positions, sides = np.nonzero((needed & fits).T)
    height = terms.height // len(batch.members)
    members = [batch.members[k] for k in np.flatnonzero(fits[::height]).tolist()]
    owners = np.cumsum(fits[::height])[positions // height] - 1
    return AtQuantiles(members, rows, (sides, positions), owners)
