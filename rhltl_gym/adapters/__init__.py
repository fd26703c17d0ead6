"""Models of known envs, and of any env that can be explored."""
