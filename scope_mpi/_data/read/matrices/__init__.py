"""The formats whose columns are numbered. Their rows need none of the later steps."""
