"""A channel that has a finite set of conditions keeps some for the verdicts alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_verdict = ContextVar("is_verdict", default=False)
is_verdict = _is_verdict.get


@contextmanager
def unseen_conditions() -> Iterator[None]:
    """Within it, channels draw from the conditions that no attack or training sees."""
    before = _is_verdict.set(True)
    try:
        yield
    finally:
        _is_verdict.reset(before)
