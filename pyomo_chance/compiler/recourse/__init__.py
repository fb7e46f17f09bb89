"""Lowers RecourseVars to ordinary columns, rows and chance constraints."""
