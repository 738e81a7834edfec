"""Step 4: passes over a table, in which its features learn their levels, means and edges."""
