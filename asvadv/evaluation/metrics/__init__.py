"""Metrics: functions from the outcomes of one setting to a result, or to None if there is none.

A row's ``metric`` is the function's name. Each public function of a file here is a metric.
"""

import importlib
import math
import pkgutil
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from inspect import getmembers, isfunction
from types import MappingProxyType
from typing import Any, NamedTuple

from asvadv import plugins
from asvadv.errors import AsvadvError, suggest
from asvadv.evaluation.outcomes import Outcome
from asvadv.metrics.bootstrap import SpeakerDraws
from asvadv.metrics.intervals import median_interval, share_interval


class Estimate(NamedTuple):
    """A value from ``n`` examples, its 95 % interval, and further keys for its row."""

    value: float
    n: int
    ci95: Sequence[float] | None = None
    more: Mapping[str, Any] = MappingProxyType({})


def speaker_draws(outcomes: Sequence[Outcome]) -> SpeakerDraws | None:
    """The bootstrap over the outcomes' speakers, if they are known."""
    tested, enrolled = [o.speaker for o in outcomes], [o.enrolled_speaker for o in outcomes]
    return SpeakerDraws.of_names(tested, enrolled)


def estimate(
    value: float, n: int, interval: Sequence[float], draws: SpeakerDraws | None, scale: float = 1
) -> Estimate:
    """Its row says over how many speakers the interval was drawn. ``scale`` 100 gives percent."""
    more = {"speakers": draws.speakers} if draws else {}
    return Estimate(scale * value, n, [scale * edge for edge in interval], more)


def share(events: Iterable[Any], draws: SpeakerDraws | None = None) -> Estimate | None:
    """The percentage that are true."""
    flags = list(map(bool, events))
    if not flags:
        return None
    return estimate(sum(flags) / len(flags), len(flags), share_interval(flags, draws), draws, 100)


def share_of(outcomes: Iterable[Outcome], event: Callable[[Outcome], Any]) -> Estimate | None:
    """The percentage of the outcomes for which ``event`` is true."""
    listed = list(outcomes)
    return share(map(event, listed), speaker_draws(listed))


def median(outcomes: Sequence[Outcome], values: Sequence[float]) -> Estimate:
    """The median of a value for each outcome. It and its edges may be infinite, as values may.

    Midway between -inf and +inf it is +inf.
    """
    if len(outcomes) != len(values):
        raise AsvadvError(f"{len(values)} values for {len(outcomes)} outcomes")
    draws = speaker_draws(outcomes)
    interval, middle = median_interval(values, draws), float(statistics.median(values))
    return estimate(math.inf if math.isnan(middle) else middle, len(values), interval, draws)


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
