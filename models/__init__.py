"""Runnable examples, each with a build function."""
