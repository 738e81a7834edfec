"""How the Master asks the Workers for things: over MPI, or inside one process."""
