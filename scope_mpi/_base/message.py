"""The marker of what may travel."""


class Message:
    """Marks a dataclass that may travel between ranks."""

    may_hold_arrays = True

    def for_travel(self) -> "Message":
        """What a request carries in its place."""
        return self
