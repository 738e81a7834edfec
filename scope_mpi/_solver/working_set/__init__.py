"""L1 on wide sparse rows: Newton's step on the columns that may move, by conjugate gradients."""
