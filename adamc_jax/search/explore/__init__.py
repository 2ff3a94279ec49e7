"""Finding the mass by means that need no fitted density."""
