"""Basics that every layer uses: errors, argument checks, size limits, shield options and text files."""
