"""The compiled problem: arrays and expression trees, free of Pyomo."""
