"""How many cores a command may use."""

import os


def usable_cores() -> int:
    """On a cluster's node, those of this job alone."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
