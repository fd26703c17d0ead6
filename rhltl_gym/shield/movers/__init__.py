"""The deadline shield for a world with movers and blocked states."""
