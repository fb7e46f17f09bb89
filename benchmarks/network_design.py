"""ccp.bigm with HiGHS on a scenario-indexed model, beside the published optimum."""

import pyomo.environ as pyo

from benchmarks.common import header, parser, row, timed
from models import network_design

PUBLISHED = {"r04-7-16": 6528, "r04-7-32": 6528, "r04-7-128": 6299}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("instances", nargs="*", default=["r04-7-16"])
    given = arguments.parse_args()
    header("instance", "published", "found", "transformation", "HiGHS")
    for name in given.instances:
        m = network_design.build(network_design.read(given.data / "network" / f"{name}.ndp"))
        _, lowering = timed(pyo.TransformationFactory("ccp.bigm").apply_to, m)
        _, solving = timed(pyo.SolverFactory("highs").solve, m)
        cost = f"{pyo.value(m.cost):.0f}"
        row(name, PUBLISHED.get(name), cost, f"{lowering:.1f} s", f"{solving:.1f} s")


if __name__ == "__main__":
    main()
