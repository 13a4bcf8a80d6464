"""Plain files: writing them whole or not at all, and reading text in any common encoding."""
