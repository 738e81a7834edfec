"""One class for each kind of feature. It learns, encodes a batch and a record, and exports itself.

`base.py` says what such a class provides, and `kinds.py` picks the one for a stored `Feature`.
Only their work on batches needs pyarrow, so a service can score records without it.
"""
