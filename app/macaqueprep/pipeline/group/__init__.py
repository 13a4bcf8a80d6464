"""The `group` analysis level, which reads only what the participant level wrote."""
