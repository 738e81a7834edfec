"""The hinges on wide sparse rows: the Master ascends the dual on the rows near the margin."""
