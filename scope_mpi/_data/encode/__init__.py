"""Step 5: from checked cells, or from records, to rows of numbers."""
