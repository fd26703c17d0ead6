"""The deadline shield: a hard bound on the steps to each visit, against the worst outcomes."""
