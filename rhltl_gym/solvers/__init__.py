"""The product of a system and an automaton, and the solvers for its energies, risks and step counts."""
