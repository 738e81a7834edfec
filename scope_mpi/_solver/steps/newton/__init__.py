"""Newton's step, from the curvature block."""
