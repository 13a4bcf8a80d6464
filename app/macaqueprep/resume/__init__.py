"""Doing each piece of work once: keys, stored results, and what earlier calls left."""
