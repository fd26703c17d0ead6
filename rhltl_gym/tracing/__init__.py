"""A numpy function as a list of operations, and those operations on numbers and on intervals."""
