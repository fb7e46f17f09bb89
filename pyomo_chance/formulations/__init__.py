"""Deterministic forms of a chance constraint, written once as arrays."""
