import numpy as np
import pytest


@pytest.fixture
def rng():
    """With the floating-point settings that the engine gives a search."""
    with np.errstate(all="ignore"):
        yield np.random.default_rng(0)
