"""The compiled code: a dual simplex method, the branch and bound on it, and knapsacks."""
