"""Tells the user how long work is going: a bar on a screen, an occasional line in a log."""

import contextlib
import sys
import threading
import time
from typing import TextIO

from .._console import can_encode, printable
from .._errors import InputError

DELAY = 2.0
"""Seconds before a bar appears unasked, so that quick calls print nothing."""
_REDRAW = 0.2
_FIRST_LOG_INTERVAL, _LAST_LOG_INTERVAL = 30.0, 600.0


class Progress:
    """Draws from its own thread, so that it also shows while the caller traces and compiles."""

    def __init__(self, show: bool | None, label: str, total: int, warming_up: str) -> None:
        if show not in (None, True, False):
            raise InputError(f"progress must be True, False or None; got {show!r}.")
        self.restored = self.computed = 0
        self._running_since: float | None = None
        self._show, self._total = show, total
        self._label = printable(label or "jaxest", sys.stderr)
        self._warming_up = warming_up
        self._stopped = threading.Event()
        self._drawing = False
        self._thread = threading.Thread(target=self._report, name="jaxest-progress", daemon=True)

    def __enter__(self) -> "Progress":
        if self._show or self._show is None:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        if self._show or self._drawing:  # Lets the last line out before the caller prints.
            self._thread.join()

    def add(self, count: int) -> None:
        if self._running_since is None:
            self._running_since = time.monotonic()
        self.computed += count

    def _report(self) -> None:
        stream = sys.stderr
        on_screen = _is_screen(stream)
        if not self._show:
            self._stopped.wait(DELAY if on_screen else _FIRST_LOG_INTERVAL)
        self._drawing = True  # Set before the test below, so that `__exit__` cannot miss a line.
        if stream is not None and (self._show or not self._stopped.is_set()):
            draw = self._draw_bar if on_screen else self._write_log
            with contextlib.suppress(OSError, ValueError):  # The stream has been closed.
                draw(stream)

    def _draw_bar(self, stream: TextIO) -> None:
        from tqdm import tqdm

        with tqdm(
            total=self._total, desc=self._line(), file=stream, bar_format="{desc}", leave=self._show
        ) as bar:
            stopped = False
            while not stopped:
                stopped = self._stopped.wait(_REDRAW)
                bar.set_description_str(self._line(min(bar.ncols or 80, 100)))

    def _write_log(self, stream: TextIO) -> None:
        interval = _FIRST_LOG_INTERVAL
        print(self._line(0), file=stream, flush=True)
        stopped = False
        while not stopped:
            stopped = self._stopped.wait(interval)
            print(self._line(0), file=stream, flush=True)
            interval = min(2 * interval, _LAST_LOG_INTERVAL)

    def _line(self, width: int = 80) -> str:
        from tqdm import tqdm

        done, since = self.restored + self.computed, self._running_since
        if since is None and done < self._total:
            return f"{self._label}: {self._warming_up}"
        elapsed = time.monotonic() - since if since else 0
        return tqdm.format_meter(
            done,
            self._total,
            elapsed,
            ncols=width,
            prefix=self._label,
            ascii=not can_encode("█▏", sys.stderr),
            initial=self.restored,
        )


def _is_screen(stream: TextIO | None) -> bool:
    in_notebook = type(stream).__module__.startswith("ipykernel")
    is_open = not getattr(stream, "closed", False)
    return in_notebook or (is_open and getattr(stream, "isatty", lambda: False)())
