"""What `macaqueprep-tools` does."""
