"""Matrix factorisation with `scope_mpi.minimize`: find U and V so that Uᵢ·Vⱼ fits known entries.

Run it alone, or under mpiexec.
"""

import numpy as np
from mpi4py import MPI

import scope_mpi

USERS, ITEMS, RANK = 40, 30, 3
random = np.random.default_rng(0)  # every rank draws the same matrix
ratings = random.standard_normal((USERS, RANK)) @ random.standard_normal((RANK, ITEMS))
is_known = random.random(ratings.shape) < 0.5
entries = [(i, USERS + j, ratings[i, j]) for i, j in np.argwhere(is_known)]


def value(x: np.ndarray, entry: tuple[int, int, float]) -> float:
    """x holds the rows of U, and then those of V."""
    user, item, rating = entry
    return (x[user] @ x[item] - rating) ** 2 / 2


def gradient(x: np.ndarray, entry: tuple[int, int, float]) -> np.ndarray:
    user, item, rating = entry
    error, result = x[user] @ x[item] - rating, np.zeros_like(x)
    result[user], result[item] = error * x[item], error * x[user]
    return result


comm = MPI.COMM_WORLD
if comm.size > 1:
    entries = entries[comm.rank - 1 :: comm.size - 1] if comm.rank > 0 else None
start = 0.1 * random.standard_normal((USERS + ITEMS, RANK))
found = scope_mpi.minimize(
    gradient, start, entries, value=value, step=0.03, l2=1e-5, tol=1e-2, comm=comm
)
if comm.rank == 0:
    errors = (found.x[:USERS] @ found.x[USERS:].T - ratings)[~is_known]
    print(f"{found.status} after {found.rounds} rounds, at the objective {found.objective:.2g}")
    print(f"root mean square error on the unseen entries: {np.sqrt(np.mean(errors**2)):.3f}")
