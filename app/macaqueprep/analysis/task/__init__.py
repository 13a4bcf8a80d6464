"""Task statistics: from events to a design, a fit of each run, and contrasts over runs."""
