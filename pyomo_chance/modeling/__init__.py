"""The Pyomo components that users declare."""
