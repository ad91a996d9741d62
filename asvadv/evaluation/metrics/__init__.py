"""Metrics: functions from the outcomes of one setting to a result, or to None if there is none.

A row's ``metric`` is the function's name. Each public function of a file here is a metric.
"""

import importlib
import pkgutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from inspect import getmembers, isfunction
from types import MappingProxyType
from typing import Any, NamedTuple

from asvadv import plugins
from asvadv.errors import AsvadvError, suggest
from asvadv.metrics import wilson_interval


class Estimate(NamedTuple):
    """A value from ``n`` examples, its 95 % interval, and further keys for its row."""

    value: float
    n: int
    ci95: Sequence[float] | None = None
    more: Mapping[str, Any] = MappingProxyType({})


def share(events: Iterable[Any]) -> Estimate | None:
    """The percentage that are true, with Wilson's interval."""
    flags = list(map(bool, events))
    if not flags:
        return None
    count, n = sum(flags), len(flags)
    return Estimate(100 * (count / n), n, [100 * edge for edge in wilson_interval(count, n)])


def built_in_metrics() -> dict[str, Callable[..., Any]]:
    files = pkgutil.iter_modules(__path__, f"{__name__}.")
    modules = (importlib.import_module(file.name) for file in files)
    found = ((m.__name__, *each) for m in modules for each in getmembers(m, isfunction))
    return {name: f for file, name, f in found if f.__module__ == file and name[0] != "_"}


def find_metric(given: Any) -> tuple[str, Callable[..., Any]]:
    """A metric's name and function, from a name, ``FILE.py:FUNCTION``, a function or both."""
    if isinstance(given, tuple):
        return given
    if not isinstance(given, str):
        return getattr(getattr(given, "func", given), "__name__", type(given).__name__), given
    if plugins.is_users(given):
        return given.rpartition(":")[2], plugins.users_function(given)
    if given not in (known := built_in_metrics()):
        raise AsvadvError(f"there is no metric '{given}'; {suggest(given, known)}")
    return given, known[given]
