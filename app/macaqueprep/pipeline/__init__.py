"""The methods, in order. Each recipe names its steps, and each step calls the science."""
