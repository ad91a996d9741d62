"""Where and how a step computes, and which files it depends on."""

import os
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from asvadv.devices import keep_freed_memory, usable_gpus
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job, job_settings
from asvadv.files import write_text
from asvadv.loaders.sources import path_of

_LONGEST_WAIT = timedelta(hours=2)


def choose_device(job: Job) -> str:
    """The CPU, or this job's turn among the GPUs that ``--ngpu`` asks for."""
    # Gradients of a confident model underflow, and denormal numbers are very slow on a CPU.
    torch.set_flush_denormal(True)
    keep_freed_memory()
    wanted = job.options.gpus
    if not wanted:
        return "cpu"
    seen = usable_gpus()
    if seen < (wanted if job.options.distributed else 1):
        raise AsvadvError(f"--ngpu {wanted} is given, but torch sees {seen} GPU(s)")
    return f"cuda:{job.options.place % min(wanted, seen)}"


def join_processes(job: Job, device: str) -> tuple[int, int]:
    """This process's rank among those that train together, and their count."""
    if not job.options.distributed:
        return 0, 1
    rank, count = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    if not dist.is_initialized():
        if device != "cpu":
            torch.cuda.set_device(device)
        store = dist.FileStore(os.environ["ASVADV_STORE_FILE"], count)
        store.set_timeout(_LONGEST_WAIT)
        backend = "gloo" if device == "cpu" else "nccl"
        dist.init_process_group(backend, None, _LONGEST_WAIT, count, rank, store)
    return rank, count


def leave_processes() -> None:
    """Call it after success only: it can wait for ever on a process that is still training."""
    if dist.is_initialized():
        dist.destroy_process_group()


def watch_named_files(job: Job, setting: str) -> None:
    """Run again when a file or folder that a setting names, such as a model's, changes."""
    texts = job_settings(job.folder).part(setting).strings()
    # A model's source may be LOADER=PATH,KEY=VALUE.
    places = (path for each in map(path_of, texts) for path in (each, each.partition("=")[2]))
    for text in dict.fromkeys([*texts, *map(os.path.expanduser, places)]):
        if text and os.path.exists(text):
            path = Path(text).absolute()
            for each in path, *(filter(Path.is_file, path.iterdir()) if path.is_dir() else ()):
                job.watch(each)


def take_untrained(job: Job) -> None:
    """End the training job of a model that is used as it comes."""
    # There is no checkpoint, so this is how later jobs notice other weights.
    write_text(job.folder / "sources.txt", "\n".join(job.record.watched.values()))
    job.say("no epochs: the model is used as it comes")
