"""Turns an LTL formula or an HOA text into an `Automaton`, and follows that automaton along a run."""
