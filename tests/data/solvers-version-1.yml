# Every later release must open this file with the same meaning. Never edit it.
version: 1
LP:
  - name: highs
    options:
      presolve: off
      primal_feasibility_tolerance: 1e-8
      random_seed: 7
      output_flag: false
  - clarabel
MILP: scip
QP: [clarabel, piqp]
MIQP:
  - {name: scip, options: {limits/gap: 0.001}}
SOCP: [clarabel, scip]
MISOCP:
  - name: gurobi_direct
    options: {MIPFocus: 1}
  - scip
NLP: ["pyomo:ipopt", slsqp]
