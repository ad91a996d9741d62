"""A saved cascade."""

from pathlib import Path

from asvadv.defenses import Cascade
from asvadv.loaders.base import LoadedModel


def build(source: str) -> LoadedModel:
    return LoadedModel(Cascade.load(source), Path(source).resolve().name)
