"""Results that draw on several runs of one animal."""
