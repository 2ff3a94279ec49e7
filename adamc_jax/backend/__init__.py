"""Ways to make XLA fast, each in a file of its own. None of them changes the algorithm."""
