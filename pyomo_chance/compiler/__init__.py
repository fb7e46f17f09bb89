"""From a Pyomo model to a Problem, and from arrays back to Pyomo blocks."""
