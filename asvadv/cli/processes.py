"""``--nj``: the same call in several processes, which share the machine's cores."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from asvadv.cli.cores import usable_cores
from asvadv.cli.failure import exit_status

_RANK = "ASVADV_RANK"


def in_processes(count: int, work: Callable[[], None]) -> None:
    """This process is the first. If another one fails, the work is left to the rest."""
    if count == 1:
        return work()
    context = multiprocessing.get_context("spawn")  # a fork would spoil CUDA and OpenMP
    others = [context.Process(target=_help, args=(n, count, work)) for n in range(1, count)]
    try:
        for process in others:
            process.start()
        with _as_rank(0, count):
            work()
        for process in others:
            process.join()
    finally:
        for process in (each for each in others if each.is_alive()):
            process.terminate()
            process.join()


def _help(rank: int, count: int, work: Callable[[], None]) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with _as_rank(rank, count):
        sys.exit(exit_status(work))


def _end_with_parent() -> None:
    """A parent that is killed cannot end its children."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextmanager
def _as_rank(rank: int, count: int) -> Iterator[None]:
    import torch

    os.environ[_RANK], threads = str(rank), torch.get_num_threads()
    torch.set_num_threads(max(1, min(threads, usable_cores() // count)))
    try:
        yield
    finally:
        del os.environ[_RANK]
        torch.set_num_threads(threads)
