"""The local pass: the paper's Algorithm 2, as `auto` runs it."""
