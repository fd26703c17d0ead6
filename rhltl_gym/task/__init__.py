"""Builds a `Task` from a system and an automaton: their product, with its energy."""
