"""What is drawn: plots, HTML pages, and the tables of a notebook."""
