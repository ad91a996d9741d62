"""Tasks: what the examples of a data dir are, and which metrics describe them."""

from asvadv.tasks.base import Task

__all__ = ["Task"]
