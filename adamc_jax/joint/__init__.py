"""Adapting one simple proposal for each of many problems, in one compiled program.

Each problem gets optimisers for its mode or design point, a refit to its own draws, and a check
for another mode. One that fails any of these is left to the full search.
"""
