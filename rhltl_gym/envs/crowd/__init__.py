"""The movers of an env whose shield is blockable."""
