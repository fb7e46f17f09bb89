"""The 0-1 knapsack with real weights, by dynamic programming over undominated choices."""

import numpy as np

from pyomo_chance.arrays import Floats, Mask

# Beyond this, the least promising choices are let go, and only their bound is kept.
_MOST_STATES = 5000


def solve_knapsack(gains: Floats, weights: Floats, capacity: float) -> tuple[Mask, float]:
    """The best choice and an upper bound on its gain, which equals it unless states were let go."""
    chosen = (gains > 0) & (weights <= 0)
    items = np.flatnonzero((gains > 0) & (weights > 0) & (weights <= capacity))
    slack = 0.0
    if weights[items].sum() <= capacity:
        chosen[items] = True
    elif np.isinf(gains[items]).any():
        raise ValueError("A knapsack needs finite gains.")
    else:
        items = items[np.argsort(-gains[items] / weights[items], kind="stable")]
        taken, slack = _solve_sorted(gains[items], weights[items], capacity)
        chosen[items[taken]] = True
    return chosen, float(gains[chosen].sum() + slack)


def _solve_sorted(gains: Floats, weights: Floats, capacity: float) -> tuple[Mask, float]:
    """Fix the items that the LP's price decides, then search the few that are left."""
    split = int(np.searchsorted(np.cumsum(weights), capacity, "right"))
    split = min(split, len(weights) - 1)
    taken = np.arange(len(gains)) < split
    price = gains[split] / weights[split]
    room = capacity - weights[taken].sum()
    undecided = np.abs(gains - price * weights) <= price * room * (1 + 1e-9)
    core = np.flatnonzero(undecided)
    room = capacity - weights[taken & ~undecided].sum()
    taken[core], slack = _search(gains[core], weights[core], room)
    return taken, slack


def _search(gains: Floats, weights: Floats, capacity: float) -> tuple[Mask, float]:
    total_weight = np.append(0.0, np.cumsum(weights))
    total_gain = np.append(0.0, np.cumsum(gains))
    weight, gain = np.zeros(1), np.zeros(1)
    steps = []
    reachable = let_go = 0.0
    for item in range(len(gains)):
        fits = np.flatnonzero(weight + weights[item] <= capacity)
        parent = np.append(np.arange(len(weight)), fits)
        took = np.arange(len(parent)) >= len(weight)
        weight, gain = weight[parent] + took * weights[item], gain[parent] + took * gains[item]

        # Filling up with the next items gives each state a floor, and with a fraction a ceiling.
        reach = total_weight[item + 1] + capacity - weight
        whole = np.searchsorted(total_weight, reach, "right") - 1
        start = gain - total_gain[item + 1]
        reachable = max(reachable, float((start + total_gain[whole]).max()))
        ceiling = start + np.interp(reach, total_weight, total_gain)

        kept = np.lexsort((-gain, weight))
        kept = kept[np.append(True, gain[kept][1:] > np.maximum.accumulate(gain[kept])[:-1])]
        kept = kept[ceiling[kept] >= min(reachable * (1 - 1e-12), ceiling[kept].max())]
        if len(kept) > _MOST_STATES:
            kept = kept[np.argsort(-ceiling[kept])]
            let_go, kept = max(let_go, float(ceiling[kept[_MOST_STATES]])), kept[:_MOST_STATES]
        weight, gain = weight[kept], gain[kept]
        steps.append((parent[kept], took[kept]))

    taken = np.zeros(len(gains), bool)
    state = int(gain.argmax())
    for item in reversed(range(len(gains))):
        parent, took = steps[item]
        taken[item], state = took[state], parent[state]
    return taken, max(0.0, let_go - float(gain.max()))
