"""Wide sparse rows, whose columns are spread: each rank and each thread has only its own.

A column has three numbers. The solver's number counts the columns that any row has, a rank's those
that its rows have, and a thread's likewise. All three go in one order, with the frequent columns
first. So a thread's places among its rank's columns rise, and so do a rank's among the solver's.

A rank holds one copy of each vector, on its own columns, and each of its threads does the
arithmetic on a slice. Ranks that share a column add up their terms of it, and all get the sum.
A column that one rank alone has never travels.
"""
