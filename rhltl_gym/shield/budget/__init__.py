"""The budget shield, for random moves. It keeps one account of risk and one of expected steps."""
