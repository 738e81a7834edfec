"""`--method auto`. docs/method.md gives it as pseudocode."""
