"""The rows that a Worker holds: their room, their pages, their digest and the kernels' view."""
