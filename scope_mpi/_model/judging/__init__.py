"""How good a model is: metrics and curves that are exact over all Workers."""
