"""Step 2: from a file to a matrix's rows or a table's raw cells. `formats.py` picks the reader."""
