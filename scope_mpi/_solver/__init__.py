"""SCOPE: the Master's loop, and what the Workers do for it."""
