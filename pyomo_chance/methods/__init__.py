"""One entry for each registered solver."""
