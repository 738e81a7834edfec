"""One reader for each file format. `registry.py` picks among them."""
