"""Adversarial attacks on voice biometrics, and defences against them."""

from asvadv.errors import AsvadvError

__version__ = "0.2.0.dev0"
__all__ = ["AsvadvError"]
