"""Finding a member of a kind (an attack, a channel, a task...) by its name, or in a user's file.

A built-in member ``NAME`` is the function ``build`` in ``asvadv/<kind>/NAME.py``. A user's is
``FILE.py:FUNCTION`` or ``MODULE:FUNCTION``. Either may end in ``=SETTING``, its one argument.
"""

import importlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from asvadv.errors import AsvadvError, suggest
from asvadv.user_code import blamed_on

_USERS = re.compile(r"(?P<where>.+?):(?P<name>[^\W\d]\w*)(=(?P<setting>.*))?")


def built_in(kind: str) -> list[str]:
    """The names of a kind's members, none of which is imported for this."""
    folders = importlib.import_module(f"asvadv.{kind.replace('/', '.')}").__path__
    files = (path for folder in folders for path in Path(folder).glob("[!_]*.py"))
    return sorted(path.stem for path in files if "\ndef build(" in path.read_text("utf-8"))


def listed(given: Any) -> list[Any]:
    """None, one thing or a list of them, as a list."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def is_users(text: str) -> bool:
    return bool(_USERS.fullmatch(text))


def build(kind: str, given: Any, **context: Any) -> tuple[str, Any]:
    """A member's name for the results, and the member. Anything but text is one already.

    ``context`` goes to the functions that have arguments of those names.
    """
    if not isinstance(given, str):
        return getattr(given, "name", "") or getattr(given, "__name__", type(given).__name__), given
    name, has_setting, setting = given.partition("=")
    if name in built_in(kind):
        function = importlib.import_module(f"asvadv.{kind.replace('/', '.')}.{name}").build
    elif users := _USERS.fullmatch(given):
        function, name = users_function(given), users["name"]
        setting, has_setting = users["setting"], "" if users["setting"] is None else "="
    else:
        known = suggest(name, [*built_in(kind), "FILE.py:FUNCTION"])
        raise AsvadvError(f"'{name}' is not among the {kind.rpartition('/')[2]}; {known}")
    with blamed_on(given):
        wanted = {k: v for k, v in context.items() if k in inspect.signature(function).parameters}
        made = function(*([setting] if has_setting else []), **wanted)
    if made is None:
        raise AsvadvError(f"{given}: the function returns nothing")
    return f"{name}={setting}" if has_setting else name, made


def users_function(text: str) -> Callable[..., Any]:
    where, name = _place(text)
    with blamed_on(text):
        module = _import(where)
    if not callable(getattr(module, name, None)):
        own = (key for key, value in vars(module).items() if callable(value))
        raise AsvadvError(f"{where}: has no function '{name}'; {suggest(name, own)}")
    return getattr(module, name)


def source_file(given: Any) -> Path | None:
    """The file of a user's member that has been built."""
    if not isinstance(given, str) or not is_users(given):
        return None
    where = _place(given)[0]
    path = where if where.endswith(".py") else getattr(sys.modules.get(where), "__file__", None)
    return Path(path) if path else None


def _place(text: str) -> tuple[str, str]:
    if not (found := _USERS.fullmatch(text)):
        raise AsvadvError(f"{text}: name a function, as in FILE.py:FUNCTION")
    return found["where"], found["name"]


def _import(where: str) -> ModuleType:
    """As Python would run it: a file sees its neighbours, and a module the working directory."""
    path = Path(where).absolute()
    folder = str(path.parent if where.endswith(".py") else Path.cwd())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    if not where.endswith(".py"):
        return importlib.import_module(where)
    spec = importlib.util.spec_from_file_location(f"_asvadv_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise AsvadvError(f"{where}: no such file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
