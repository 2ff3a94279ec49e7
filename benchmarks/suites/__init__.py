"""Problems with known answers. Functions take an array module `xp`, and x with its entries first."""
