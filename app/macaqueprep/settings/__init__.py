"""What a user can choose, and what the machine and the installation offer."""
