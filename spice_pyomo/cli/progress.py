"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 2.0
_LOG_SECONDS = 5.0


class Progress:
    def __init__(self) -> None:
        self._began = time.monotonic()
        self._next = self._began + _QUIET_SECONDS
        self._bar: Any = None
        self._task = ""

    def show(self, task: str, done: int, total: int | None) -> None:
        now = time.monotonic()
        if now < self._next:
            return
        if not sys.stderr.isatty():
            count = f": {done:,} of {total:,}" if total else f": step {done}" if done else ""
            print(f"[{now - self._began:.0f} s] {task}{count}", file=sys.stderr, flush=True)
            self._next = now + _LOG_SECONDS
            return
        if task != self._task or done < self._bar.n:
            from tqdm import tqdm

            self.clear()
            form = None if total else "{desc}: step {n} [{elapsed}]"
            self._bar = tqdm(desc=task, total=total, initial=done, leave=False, bar_format=form)
            self._task = task
        self._bar.update(done - self._bar.n)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._task = None, ""
