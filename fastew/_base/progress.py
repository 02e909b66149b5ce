"""A line on the terminal that says how a long solve is going."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_QUIET_SECONDS, _SECONDS_BETWEEN = 1.0, 0.2  # a quick job shows nothing
_is_taken: ContextVar[bool] = ContextVar("is_taken", default=False)


@contextmanager
def status_line(template: str | None) -> Iterator[Callable[..., None]]:
    """Yields a function that fills in the template and shows it, once a second has passed.

    Only the outermost line of the main thread is shown, and it is wiped at the end. Without a
    template, the line is left to whatever runs inside.
    """
    template = None if _is_taken.get() else template
    due, width = time.monotonic() + _QUIET_SECONDS, 0

    def show(*figures: float) -> None:
        nonlocal due, width
        if template and time.monotonic() >= due and _is_watched():
            text = template.format(*figures)
            print(f"\r{text:{width}}", end="", file=sys.stderr, flush=True)
            due, width = time.monotonic() + _SECONDS_BETWEEN, max(width, len(text))

    token = _is_taken.set(_is_taken.get() or template is not None)
    try:
        yield show
    finally:
        _is_taken.reset(token)
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and sys.stderr is not None and sys.stderr.isatty()
