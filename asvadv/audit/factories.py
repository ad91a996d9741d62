"""Calling a user's ``file.py:function`` or ``module:function``."""

import importlib
import importlib.util
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from asvadv.errors import AsvadvError, suggest
from asvadv.user_code import blamed_on

_FACTORY = re.compile(r"(?P<where>.+):(?P<name>[^\W\d]\w*)")


def is_factory(text: str) -> bool:
    return bool(_FACTORY.fullmatch(text))


def call_factory(text: str) -> Any:
    """What the function returns when it is called with no arguments."""
    where, _, name = text.rpartition(":")
    with blamed_on(text):
        module = _import(where)
        if not callable(getattr(module, name, None)):
            own = (key for key, value in vars(module).items() if callable(value))
            raise AsvadvError(f"{where}: has no function '{name}'; {suggest(name, own)}")
        made = getattr(module, name)()
    if not callable(made):
        raise AsvadvError(f"{text}: must return a module, not {type(made).__name__}")
    return made


def source_file(text: str) -> Path | None:
    """The file of a factory that has been called."""
    where = text.rpartition(":")[0]
    path = where if where.endswith(".py") else getattr(sys.modules.get(where), "__file__", None)
    return Path(path) if path else None


def _import(where: str) -> ModuleType:
    """As Python would run it: a file sees its neighbours, and a module the working directory."""
    path = Path(where).absolute()
    folder = str(path.parent if where.endswith(".py") else Path.cwd())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    if not where.endswith(".py"):
        return importlib.import_module(where)
    spec = importlib.util.spec_from_file_location(f"_audited_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise AsvadvError(f"{where}: no such file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
