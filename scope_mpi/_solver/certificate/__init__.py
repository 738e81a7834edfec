"""How far a model is from the optimum, and when a solve ends."""
