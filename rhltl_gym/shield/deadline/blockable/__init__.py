"""The deadline shield among things that move, and states that close."""
