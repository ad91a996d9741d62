"""One hardening in a folder at a time, in one process or in all that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from asvadv.errors import AsvadvError
from asvadv.files import locked

_LONGEST_WAIT = timedelta(hours=2)  # the others wait while the first sets the threshold


def is_first() -> bool:
    return not int(os.environ.get("RANK") or 0)


def wait_for_all() -> None:
    if dist.is_initialized():
        dist.barrier()


@contextmanager
def working_together(folder: Path, device: torch.device) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    joins = int(os.environ.get("WORLD_SIZE") or 1) > 1 and not dist.is_initialized()
    with open(folder / ".lock", "a+") as file:
        if is_first() and not locked(file.fileno()):
            raise AsvadvError(f"another hardening is using {folder}")
        if joins:
            if device.type == "cuda":
                torch.cuda.set_device(device)
            dist.init_process_group("gloo" if device.type == "cpu" else "nccl", None, _LONGEST_WAIT)
        yield
        wait_for_all()
    if joins:  # after success only: it can wait for ever on a process that is still training
        dist.destroy_process_group()
