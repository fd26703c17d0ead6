"""Büchi automata, and questions about them that involve no run."""
