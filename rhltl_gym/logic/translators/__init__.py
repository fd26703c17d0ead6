"""Turns a formula into the data of an automaton, by Spot or by the builtin translator."""
