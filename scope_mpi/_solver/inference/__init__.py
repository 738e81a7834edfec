"""Standard errors, exact over all Workers."""
