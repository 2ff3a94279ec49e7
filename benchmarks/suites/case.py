import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adamc_jax as am


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    task: str
    function: Callable
    inputs: Any
    """Bounds, or distributions."""
    truth: float
    """The log of it, for evidence."""
    budget: int = 2**17
    truth_error: float = 0.0
    in_numpy: bool = True
    """Whether `function(np, columns)` works."""

    def solve(self, key, **options):
        options.setdefault("budget", self.budget)
        function = functools.partial(self.function, jnp)
        return getattr(am, self.task)(function, self.inputs, key=key, **options)

    def as_black_box(self):
        """The same function, with nothing but its values on show."""
        box = am.blackbox(self.batched())
        return dataclasses.replace(self, function=lambda xp, x: box(x))

    def batched(self):
        """A function of rows of points, for peers and black boxes."""
        if self.in_numpy:
            return lambda x: self.function(np, x.T)
        return jax.jit(jax.vmap(functools.partial(self.function, jnp)))

    def error(self, result):
        """Relative, which for evidence is the error of the log."""
        if self.task == "evidence":
            return result.log_value - self.truth
        return result.value / self.truth - 1

    def covered(self, result):
        low, high = result.log_interval() if self.task == "evidence" else result.interval()
        return low <= self.truth <= high

    def is_confidently_wrong(self, result):
        """Marked reliable, and off by over five standard errors and over 0.1%."""
        allowed = max(5 * np.hypot(result.log_stderr, self.truth_error), 1e-3)
        return result.reliable and abs(self.error(result)) > allowed

    def measure(self, keys, budget, clock=time.process_time):
        """What `keys` runs show. The first one's seconds include its compilation."""
        results, seconds = [], []
        for key in range(keys):
            start = clock()
            results.append(self.solve(key, budget=budget))
            seconds.append(clock() - start)
        return {
            "error": np.sqrt(np.mean([self.error(result) ** 2 for result in results])),
            "covered": np.mean([self.covered(result) for result in results]),
            "flagged": sum(not result.reliable for result in results),
            "wrong": sum(map(self.is_confidently_wrong, results)),
            "first": seconds[0],
            "seconds": np.median(seconds[1:] or seconds),
            "values": [result.value for result in results],
        }


def shuffled(name, task, function, inputs, truth, truth_error=0.0):
    """A case for a function in `jax.numpy`, with its inputs out of their natural order."""
    order = np.random.default_rng(len(inputs)).permutation(len(inputs))
    restored = lambda xp, x: function(x[np.argsort(order)])
    return Case(name, task, restored, [inputs[i] for i in order], truth, 2**20, truth_error)
