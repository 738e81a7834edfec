"""What the Master knows of the columns: their order, their statistics, and which to pick."""
