"""The search for a proposal that serves a range of levels, in either tail of a function."""
