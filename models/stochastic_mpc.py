"""One horizon of stochastic model predictive control, with disturbance feedback.

    python models/stochastic_mpc.py [--steps 15] [--risk 0.05]

A cart is to be brought to rest at the origin. Its speed and the force have limits that may be
passed rarely. Each force is a rule in the disturbances so far; position and speed are states.
"""

import argparse

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Normal, RandomParam, RecourseVar, expectation

A, B = [[1.0, 0.5], [0.0, 1.0]], [0.125, 0.5]
START, NOISE = [-10.0, 0.0], [0.05, 0.1]
TOP_SPEED, TOP_FORCE, FORCE_COST = 2.0, 1.5, 0.5


def build(steps=15, risk=0.05):
    m = pyo.ConcreteModel()
    m.steps, m.parts = pyo.RangeSet(0, steps - 1), pyo.RangeSet(0, 1)
    m.noise = RandomParam(m.steps, m.parts, distribution=Normal(0, std=np.tile(NOISE, steps)))
    m.state = RecourseVar(m.steps, m.parts)  # after each step
    m.force = RecourseVar(
        m.steps, observes=lambda m, t: [m.noise[s, i] for s in range(t) for i in m.parts]
    )

    @m.Constraint(m.steps, m.parts)
    def motion(m, t, i):
        before = [m.state[t - 1, j] for j in m.parts] if t else START
        coasting = sum(A[i][j] * before[j] for j in m.parts)
        return m.state[t, i] == coasting + B[i] * m.force[t] + m.noise[t, i]

    m.speed = ChanceConstraint(m.steps, rule=lambda m, t: m.state[t, 1] <= TOP_SPEED, risk=risk)
    m.power = ChanceConstraint(
        m.steps, [-1, 1], rule=lambda m, t, sign: sign * m.force[t] <= TOP_FORCE, risk=risk
    )
    effort = FORCE_COST * sum(force**2 for force in m.force.values())
    m.cost = pyo.Objective(expr=expectation(sum(x**2 for x in m.state.values()) + effort))
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=15)
    parser.add_argument("--risk", type=float, default=0.05)
    arguments = parser.parse_args()
    m = build(arguments.steps, arguments.risk)
    print(pyo.SolverFactory("ccp").solve(m, timelimit=60).chance)
    print(m.force.policy.iloc[:6, :7].round(3))


if __name__ == "__main__":
    main()
