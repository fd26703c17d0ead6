"""Pictures of worlds, and of what shields find in them."""
