"""From preprocessed runs to results: regions, connectivity, task maps and group statistics."""
