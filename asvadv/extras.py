"""Importing what an extra installs."""

import importlib
from types import ModuleType

from asvadv.errors import AsvadvError


class MissingExtraError(AsvadvError):
    """A fault of the installation, and not of the file at hand."""


def import_extra(name: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the module '{name}': pip install 'asvadv[{extra}]'"
        ) from error
