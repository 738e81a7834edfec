"""A training run: its path of penalties, its checkpoint, its pauses and its log."""
