"""What a run needs in order to choose its penalty."""
