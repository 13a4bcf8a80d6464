"""Where and when the recipes run: processes, locks, memory and clusters. It knows no science."""
