"""Problems with known answers. A function takes an array module `xp`, and x, entries first."""
