"""Speed and memory measurements. Run them with `make bench`; they are not part of the package."""
