"""Fine-tuning a trained model against attacks; ``docs/hardening.md`` describes it."""

from asvadv.harden.entry import harden

__all__ = ["harden"]
