"""The marker of what may travel."""


class Message:
    """Marks a dataclass that may travel between ranks."""

    may_hold_arrays = True
