"""The check of a plan. The promise rests on this package, and not on the search."""
