"""The portable observation, which has the same layout on every map and task. The generalist acts on it."""
