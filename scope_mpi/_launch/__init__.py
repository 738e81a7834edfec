"""Training on ranks that this process starts, for scikit-learn and Spark."""
