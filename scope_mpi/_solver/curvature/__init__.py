"""Global curvature: the Hessian's block on the stiffest columns, summed over all Workers."""
