"""The transformations and solvers that Pyomo's factories hand out."""
