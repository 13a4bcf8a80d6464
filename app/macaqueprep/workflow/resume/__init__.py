"""Doing each piece of work once: keys, stored results, and locks between calls."""
