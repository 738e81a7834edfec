"""The interior-point step."""
