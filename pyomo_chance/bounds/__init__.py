"""Valid lower bounds on the objective, one relaxation a file."""
