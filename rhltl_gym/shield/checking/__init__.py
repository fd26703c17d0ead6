"""`check_shield`, which holds any shield to the protocol and to its own promise."""
