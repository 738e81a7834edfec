"""One class for each kind of feature. It learns, encodes a batch and a record, and exports."""
