"""The small problems that a step solves on its way to the next model."""
