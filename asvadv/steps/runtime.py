"""Where and how a step computes."""

import torch

from asvadv.errors import AsvadvError
from asvadv.experiment.jobs import Job


def choose_device(job: Job) -> str:
    """The device that ``--ngpu`` asks for."""
    # Gradients of a confident model underflow, and denormal numbers are very slow on a CPU.
    torch.set_flush_denormal(True)
    wanted, has_gpu = job.options.device, torch.cuda.is_available()
    if wanted == "cuda" and not has_gpu:
        raise AsvadvError("--ngpu 1 is given, but torch sees no GPU; use --ngpu 0")
    return "cuda:0" if has_gpu and wanted != "cpu" else "cpu"
