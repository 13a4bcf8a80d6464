"""What is known of each scan and result, and the names of its files. The reports read it too."""
