"""Entries of ``wav.scp`` and ``feats.scp`` that are shell commands."""

import subprocess

from asvadv.errors import AsvadvError
from asvadv.files import PathLike


def is_pipe(source: PathLike) -> bool:
    return isinstance(source, str) and source.rstrip().endswith("|")


def refusal(entry: str) -> str:
    return (
        f"'{entry}' is a shell command; if you trust it, pass --allow-pipes "
        "(allow_pipes=True in Python)"
    )


def run_pipe(entry: str, allowed: bool) -> bytes:
    """What the command prints."""
    if not allowed:
        raise AsvadvError(refusal(entry))
    command = ["bash", "-o", "pipefail", "-c", entry.rstrip().removesuffix("|")]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().splitlines() or ["no message"]
        raise AsvadvError(f"'{entry}' failed with status {done.returncode}: {said[-1]}")
    return done.stdout
