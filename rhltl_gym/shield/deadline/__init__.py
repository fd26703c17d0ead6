"""The deadline shield, which bounds the steps to each accepting visit even under the worst outcomes.

`tracking.py` defines the terms that these files use, and docs/deadline.md explains the method.
"""
