"""The rows of constraints, by how they depend on x and on the data."""
