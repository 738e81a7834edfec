"""The algorithms that lead from one model to the next. `protocol.py` says what each must do."""
