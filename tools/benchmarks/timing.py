"""Timing contenders in turn, so that a change in the machine's speed hits all alike."""

import ctypes
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from asvadv.devices import keep_freed_memory


@dataclass
class Timing:
    """The seconds of each round, and the last one's result."""

    seconds: list[float] = field(default_factory=list)
    result: Any = None

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def __str__(self) -> str:
        return f"{self.median:.2f} ({min(self.seconds):.2f} to {max(self.seconds):.2f})"


def set_up() -> None:
    """Give every contender the recipes' allocator and denormal settings. It needs Linux."""
    keep_freed_memory()
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    describe_machine()


def describe_machine() -> None:
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = name[1] if name else platform.machine()
    print(f"{processor}, {torch.get_num_threads()} thread(s), torch {torch.__version__}")


def seconds_of(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def added_megabytes(work: Callable[[], Any]) -> float:
    """How far ``work`` raises the resident memory, at its peak."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _peak_megabytes()
    work()
    return _peak_megabytes() - before


def interleaved(contenders: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    timings = {name: Timing() for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            started = time.perf_counter()
            timings[name].result = work()
            timings[name].seconds.append(time.perf_counter() - started)
    return timings


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for cells in header, ["---"] * len(header), *rows:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def _peak_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000
