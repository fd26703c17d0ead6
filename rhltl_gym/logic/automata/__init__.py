"""Büchi automata, and the analyses of them that don't depend on a particular run."""
