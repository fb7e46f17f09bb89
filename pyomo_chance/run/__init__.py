"""A solve's checked point, bound, log and options."""
