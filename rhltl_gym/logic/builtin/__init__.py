"""Our own translator, in plain Python, for the fragment that `fragment.py` describes."""
