"""The anatomy of one participant, or of one of its sessions."""
