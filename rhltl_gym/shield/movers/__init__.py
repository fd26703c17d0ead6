"""The deadline shield among movers, and among spots that become blocked."""
