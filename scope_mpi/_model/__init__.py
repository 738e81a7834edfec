"""The fitted model: its file, its predictions and its metrics. Nothing here imports MPI."""
