"""Envs with people, or states that close."""
