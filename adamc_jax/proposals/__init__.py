"""The proposals of the one-call tasks, which live on a standard normal space.

Each draw and each density is written once, against `backend.namespace`. The search and a short
estimate run them in NumPy, and a long estimate compiles them. Points are the columns of an array.
"""
