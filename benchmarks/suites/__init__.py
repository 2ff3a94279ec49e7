"""Problems with known answers. Functions take the array module `xp` and points on the first axis."""
