"""The public functions, which `scope_mpi` exports."""
