"""What an audit says while it works, and the time that it has."""

import bisect
import math
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

# In seconds: a stage before the attacks that ends sooner is not worth a line.
_QUIET_START = 1.0


class OutOfTime(BaseException):
    """No ``Exception``, so that a model's own handlers, and ours for its faults, let it pass."""


class Progress:
    """One stage at a time has a bar. ``tick`` keeps its clock going, and ends it in time."""

    def __init__(self, shown: bool, minutes: float | None) -> None:
        self._shown, self.seconds = shown, 60 * (minutes or math.inf)
        self._end = self._stage_end = time.monotonic() + self.seconds
        self._bar: tqdm[None] | None = None
        self._in_part, self._estimate_due = 0, math.inf

    @contextmanager
    def stage(
        self, name: str, total: int, share: float = 1.0, done: int | None = None
    ) -> Iterator[None]:
        """It may take this ``share`` of the time that is left. With ``done`` it shows at once."""
        now, pause = time.monotonic(), 0.2 if sys.stderr.isatty() else 30  # a log needs few lines
        self._stage_end, self._in_part = now + share * (self._end - now), 0
        options = {"total": total, "initial": done or 0, "unit": "example", "smoothing": 0}
        options |= {"mininterval": pause, "miniters": 0, "maxinterval": pause}
        options |= {"delay": _QUIET_START * (done is None), "disable": not self._shown}
        self._estimate_due = now + _QUIET_START
        try:
            with tqdm(desc=name, **options) as self._bar:
                yield
        finally:
            self._bar, self._stage_end = None, self._end

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For work that cannot be cut short: its time does not count."""
        left, self._end = self._end - time.monotonic(), math.inf
        self._stage_end = self._end
        try:
            yield
        finally:
            self._end = self._stage_end = time.monotonic() + left

    def step(self, examples: int = 1) -> None:
        """Some examples of the present part are done."""
        self._in_part += examples
        self._update(examples)

    def count(self, examples: int, note: str | None = None) -> None:
        """A part is done, here or elsewhere. The ``note`` is the result so far."""
        counted, self._in_part = self._in_part, 0
        if self._bar is not None and note:
            self._bar.set_postfix_str(note, refresh=False)
        self._update(examples - counted)

    def tick(self) -> None:
        self._update(0)
        if time.monotonic() > self._stage_end:
            raise OutOfTime

    def say(self, text: str) -> None:
        if self._shown:
            tqdm.write(text, file=sys.stderr)

    def _update(self, examples: int) -> None:
        if self._bar is None or not self._shown:
            return
        if examples and time.monotonic() > self._estimate_due:  # the first one does not wait
            pause, self._bar.mininterval = self._bar.mininterval, 0
            self._bar.update(examples)
            self._bar.mininterval, self._estimate_due = pause, math.inf
        else:
            self._bar.update(examples)


class Tally:
    """The result so far, from the journal's records."""

    def __init__(self, is_curve: bool) -> None:
        self._is_curve, self._values = is_curve, list[float]()

    def add(self, records: Iterable[Mapping[str, Any]]) -> str | None:
        for each in records:
            if self._is_curve:
                fell_at = (each["snr_db"] or math.inf) if each["fooled"] else -math.inf
                bisect.insort(self._values, fell_at)
            else:
                self._values.append(each["right"] and not each["fooled"])
        if not (count := len(self._values)):
            return None
        if self._is_curve:
            return f"median SNR {self._values[count // 2]:.0f} dB"
        return f"robust accuracy {100 * sum(self._values) / count:.0f} %"


def duration(seconds: float) -> str:
    for unit, size in ("days", 86400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
