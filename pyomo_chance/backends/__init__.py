"""Solver libraries behind one small interface."""
