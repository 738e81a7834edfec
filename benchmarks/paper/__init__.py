"""The experiments of the SCOPE paper, against the methods that it names. See docs/paper.md."""
