"""Games against a world that picks the worst outcome of each move."""
