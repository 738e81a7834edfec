"""From files or arrays to a Worker's checked rows."""
