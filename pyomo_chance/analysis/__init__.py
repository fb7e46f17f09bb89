"""Questions about a model or its solution."""
