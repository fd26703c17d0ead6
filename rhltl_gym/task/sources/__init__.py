"""Where tasks come from: task files, and the built-in ones."""
