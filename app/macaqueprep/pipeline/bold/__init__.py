"""One functional run: its recipe, and a file for each group of its steps."""
