"""Reads map files and graph files into plain data."""
