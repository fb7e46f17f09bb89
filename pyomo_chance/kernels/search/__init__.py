"""The branch and bound. Its functions allocate nothing and work on the records of layout.py,
which numba passes as single pointers: that keeps calls cheap and compilation short."""
