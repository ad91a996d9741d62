"""Choosing among alternatives in a recipe's YAML."""

from collections.abc import Mapping
from typing import Any

from asvadv.errors import AsvadvError, some_of

__all__ = ["choose"]


def choose(choice: Any, options: Mapping[Any, Any]) -> Any:
    """For ``!apply:``, so that one plain setting selects a group of others."""
    if choice not in options:
        raise AsvadvError(f"{choice!r} is not among the options {some_of(map(str, options), 12)}")
    return options[choice]
