"""What an agent sees of a world and its shield."""
