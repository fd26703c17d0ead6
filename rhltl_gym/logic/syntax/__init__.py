"""Reads a formula into its syntax tree, and rewrites such trees."""
