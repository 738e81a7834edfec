"""The solver for a model with smooth, random or absorbed terms. docs/method.md has the method.

The intercept, the plain columns and the smooths are the block, X. The levels of the absorbed and
random effects are Z. A point has the block's coordinates, and then a number for each level.

`solver.py` has the loop. Each round is a step of Newton's method, from `newton.py`, in which
`effects.py` eliminates the levels. `strengths.py` learns the penalties between the rounds.
"""
