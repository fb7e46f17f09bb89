# The back ends for each class of subproblem, in order of preference. The first that is
# installed is used. A file of your own, named by the option `config` or by the environment
# variable PYOMO_CHANCE_SOLVERS, replaces the classes that it lists:
#
#   MILP:
#     - name: gurobi_direct        # any solver that Pyomo knows
#       options: {MIPFocus: 1}
#     - highs
version: 1
LP: [highs]
MILP: [highs]
QP: [piqp]
MIQP: [scip]
SOCP: [clarabel]
MISOCP: [scip]
NLP: [ipopt, slsqp]
