"""The keyboard game of `rhltl play`: its rules, what is shown of it, and the handling of the terminal."""
