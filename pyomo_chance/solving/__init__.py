"""One solve from start to end."""
