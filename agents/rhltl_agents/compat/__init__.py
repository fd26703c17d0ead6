"""The module names and the pickles of earlier releases. `rhltl_gym.compat` explains the tables."""
