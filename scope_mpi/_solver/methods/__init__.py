"""The ways from one w to the next. Each is a `master.Method`."""
