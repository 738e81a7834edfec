"""Plots, and the page of `evaluate`. They need matplotlib."""
