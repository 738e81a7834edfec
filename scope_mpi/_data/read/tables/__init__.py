"""The formats whose columns are named. Each gives `Frame`s of Arrow columns."""
