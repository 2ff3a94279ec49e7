"""Fitting the parts of a proposal to weighted points. Nothing here evaluates the function."""
