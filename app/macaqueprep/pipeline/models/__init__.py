"""From stored runs to results: those of a run, of sessions, of an animal and of the group."""
