"""Follows an automaton along a run, and tells what the formula still owes."""
