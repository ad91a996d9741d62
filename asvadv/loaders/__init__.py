"""Loaders turn the value of ``--model`` into a model, with its classes and its threshold."""

from asvadv.loaders.base import LoadedModel

__all__ = ["LoadedModel"]
