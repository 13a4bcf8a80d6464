"""Cortical surfaces: the template's meshes, fitted to an animal, and what is measured on them."""
