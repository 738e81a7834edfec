"""An interior-point method on the curvature block, for the losses with corners."""
