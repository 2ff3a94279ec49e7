"""Users' distributions, bounds and black boxes, as maps from a standard normal space."""
