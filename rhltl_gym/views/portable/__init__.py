"""The view that is the same on every map and task, and that the generalist acts on."""
