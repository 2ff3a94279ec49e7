"""Keeping NumPy's temporaries out of the kernel.

glibc maps each block of over 128 KiB afresh, and every page of it then faults, which can cost
several times the arithmetic. Freeing a larger block, of up to 32 MiB, raises that threshold.
"""

import numpy as np


def reuse_temporaries() -> None:
    np.empty(31 * 2**20, np.uint8)
