"""The product of a system and an automaton, and what is worked out on it: energies, risks and steps."""
