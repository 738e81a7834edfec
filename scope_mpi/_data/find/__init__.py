"""Step 1: from the paths that a user names to the files that hold the rows."""
