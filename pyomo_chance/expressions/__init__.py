"""Expression trees, and their derivatives, curvature and ranges."""
