"""A limit on the time that SymPy may take, on any thread."""

import inspect
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

from sympy.polys.polyerrors import BasePolynomialError

T = TypeVar("T")
Check = Callable[[FrameType], None]

_SECONDS_BETWEEN_CHECKS, _CALLS_BETWEEN_CHECKS = 0.005, 251


class _Expired(BaseException):
    """Not an `Exception`, which SymPy would catch in places."""


def within(seconds: float, work: Callable[[], T]) -> T | None:
    """The result, or None if SymPy gives up or needs more than this much processor time."""
    deadline = time.thread_time() + seconds

    def check(frame: FrameType) -> None:
        # Raised in a finaliser or in a generator that is being closed, it would be lost.
        in_sympy = frame.f_globals.get("__name__", "").startswith("sympy")
        in_generator = frame.f_code.co_flags & inspect.CO_GENERATOR
        if in_sympy and not in_generator and time.thread_time() >= deadline:
            raise _Expired

    if seconds <= 0:
        return None
    try:
        with _by_timer(check, seconds) if _has_timer() else _by_tracing(check):
            return work()
    except (_Expired, RecursionError, NotImplementedError, BasePolynomialError):
        return None


def _has_timer() -> bool:
    """Signals reach only the main thread, and a handler that is not Python's cannot be put back."""
    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        return False
    return signal.getsignal(signal.SIGVTALRM) is not None


@contextmanager
def _by_timer(check: Check, seconds: float) -> Iterator[None]:
    outer = signal.signal(signal.SIGVTALRM, lambda _, frame: check(frame) if frame else None)
    first = min(seconds, 1.0)  # the timer refuses an infinite time
    timer = signal.setitimer(signal.ITIMER_VIRTUAL, first, _SECONDS_BETWEEN_CHECKS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, *timer)
        # By default, a signal still on its way would end the process.
        signal.signal(signal.SIGVTALRM, outer if callable(outer) else signal.SIG_IGN)


@contextmanager
def _by_tracing(check: Check) -> Iterator[None]:
    """It works anywhere, but makes SymPy nearly three times slower."""
    calls, outer = 0, sys.gettrace()

    def watch(frame: FrameType, event: str, argument: object) -> None:
        nonlocal calls
        calls += 1
        if calls % _CALLS_BETWEEN_CHECKS == 0:
            check(frame)

    sys.settrace(watch)
    try:
        yield
    finally:
        sys.settrace(outer)
