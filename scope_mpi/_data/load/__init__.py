"""Taking the input through the steps on all Workers: to hold its rows, shard or describe it."""
