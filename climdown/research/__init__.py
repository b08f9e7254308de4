"""What only the papers' experiments use. It is reached through the architecture registry and `cli/` alone."""
