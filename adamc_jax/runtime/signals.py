"""Noting Ctrl-C and SIGTERM, so that the current chunk can finish and be saved."""

import contextlib
import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Signals:
    received = 0
    _patient = False

    @contextlib.contextmanager
    def catching(self, terminate: bool, interrupt: bool = True) -> Iterator[None]:
        with contextlib.ExitStack() as handlers:
            if threading.current_thread() is threading.main_thread():
                if interrupt and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                    handlers.enter_context(_borrowed(signal.SIGINT, self._note))
                if terminate and signal.getsignal(signal.SIGTERM) is not signal.SIG_IGN:
                    handlers.enter_context(_borrowed(signal.SIGTERM, self._note))
            yield

    @contextlib.contextmanager
    def patiently(self, wanted: bool) -> Iterator[None]:
        """A second Ctrl-C ends a run at once. Where that would lose it, a third is needed."""
        self._patient = wanted
        try:
            yield
        finally:
            self._patient = False

    def _note(self, number: int, frame: Any) -> None:
        if number == self.received == signal.SIGINT:
            if not self._patient:
                raise KeyboardInterrupt
            self._patient = False
        self.received = max(self.received, number)


@contextlib.contextmanager
def _borrowed(number: int, handler: Any) -> Iterator[None]:
    """Python knows nothing of a handler that was set from C, as `jax.distributed` sets one."""
    native = ctypes.CDLL(None).sigaction if os.name == "posix" else lambda *_: -1
    action = ctypes.create_string_buffer(1024)  # Larger than any system's struct sigaction.
    is_known = native(int(number), None, action) == 0
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous or signal.SIG_DFL)
        if is_known:
            native(int(number), action, None)
