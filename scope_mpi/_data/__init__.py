"""From files or arrays to a Worker's checked rows.

A table goes through five steps, each of which is a folder: `find`, `read`, `types`, `learn` and
`encode`. A matrix needs only the first two. `load` takes the input through them on all Workers.
`features` has what each kind of feature does in the last two steps.

The files at this level are what the steps hand to each other. Users' saved estimators name
`options`, `schema` and `source`, so the classes in those must stay there.
"""
