"""One search after another, each without scenarios, and the rows that they hold only on demand."""

import math

from pyomo_chance.arrays import Floats
from pyomo_chance.kernels.layout import TOLERANCE, Jobs, Lp, Rows, Work
from pyomo_chance.kernels.simplex import excess, forget

# So many of the shared rows are watched from the start, and others once a point has violated them.
FEW_ROWS = 64


def next_job(work: Work, point: Lp, root: Floats, jobs: Jobs) -> bool:
    """Records the job that has ended, and starts the next. False if there is none."""
    width = work.width
    if work.job > 0:
        job = jobs[work.job - 1]
        job.cutoff, job.best_value = work.cutoff, work.best_value
        for j in range(width):
            job.best[j] = work.best[j]
        for i in range(point.support):
            job.rows[i], job.prices[i] = point.rows[i], work.prices[i]
    if work.job == len(jobs):
        return False
    job = jobs[work.job]
    for j in range(width):
        work.cost[j], root[j], root[width + j] = job.cost[j], job.lower[j], job.upper[j]
    work.cutoff, work.margin, work.best_value = job.cutoff, job.margin, math.inf
    point.first, point.end, work.watched = job.first, job.end, min(work.shared, FEW_ROWS)
    forget(point)
    work.job, work.depth = work.job + 1, 1
    return True


def watch_violated_rows(work: Work, rows: Rows, point: Lp) -> bool:
    """Watches each row that is violated more than all before it. False if there is none."""
    worst = 2 * TOLERANCE
    for r in range(FEW_ROWS, work.shared):
        violation = excess(work, rows[r], point)
        if violation > worst:
            worst, work.held_rows[work.watched] = violation, r
            work.watched += 1
    work.effort += work.shared
    return worst > 2 * TOLERANCE
