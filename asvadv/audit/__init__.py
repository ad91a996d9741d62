"""The robust accuracy of any model, from one call; ``docs/audit.md`` describes it."""

from asvadv.audit.entry import audit

__all__ = ["audit"]
