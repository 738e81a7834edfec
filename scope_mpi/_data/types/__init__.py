"""Step 3: what each column of a table holds, and its cells checked against that."""
