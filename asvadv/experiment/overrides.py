"""Laying presets, systems and ``--hparams`` over a HyperPyYAML tree.

HyperPyYAML's own overrides keep an object's old tag and check only top-level keys.
"""

import copy
import inspect
import pydoc
import re
from collections.abc import Mapping
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.comments import CommentedMap

from asvadv.errors import AsvadvError, suggest

# The top-level keys whose entries are laid over the settings for one job.
LAYERS = ("systems", "detectors")
# Settings that the shipped YAML leaves out, since a new key there would outdate finished jobs.
_UNLISTED = {"ensemble": ["long_run", "white_box"]}
_CALLS = ("!name:", "!new:", "!apply:")
_FLAG = re.compile(r"(?:^|\s)--([A-Za-z_][\w.-]*)(?:=|\s+|$)")
_QUOTED_STRUCTURE = re.compile(r"""(['"])([!\[{].*)\1""", re.DOTALL)


def parse_yaml(text: str, source: str) -> Any:
    """The tree of a YAML text, with its tags kept and nothing built."""
    try:
        return YAML().load(text)
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f":{mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or error
        raise AsvadvError(f"{source}{line}: not YAML: {cause}") from error


def tag_of(node: Any) -> str:
    """A node's ``!tag``, or the empty string."""
    return getattr(getattr(node, "tag", None), "value", None) or ""


def parse_flags(text: str) -> list[dict[str, Any]]:
    """``--key value --outer.inner value`` as one tree a flag. A value is YAML, spaces and all."""
    before, *rest = _FLAG.split(text)
    if before.strip():
        raise AsvadvError(f"--hparams: expected '--key value', not '{before.strip()}'")
    trees = []
    for key, raw in zip(rest[::2], map(str.strip, rest[1::2]), strict=True):
        if not raw:
            raise AsvadvError(f"--hparams: --{key} has no value")
        if quoted := _QUOTED_STRUCTURE.fullmatch(raw):
            raw = quoted[2]
        tree = parse_yaml(raw, f"--hparams --{key}")
        for part in reversed(key.replace("-", "_").split(".")):
            tree = {part: tree}
        trees.append(tree)
    return trees


def merge(tree: Any, changes: Mapping[str, Any], source: str, path: tuple[str, ...] = ()) -> None:
    """Apply ``changes`` in place: plain mappings merge, and anything else replaces."""
    for key, new in changes.items():
        name = ".".join((*path, str(key)))
        lines = getattr(getattr(changes, "lc", None), "data", None) or {}
        place = (
            f"{source}:{lines[key][0] + 1}" if key in lines and source.endswith(".yaml") else source
        )
        if key not in tree:
            if (known := _closed_keys(tree, new, path)) is not None and key not in known:
                raise AsvadvError(
                    f"{place}: there is no setting '{name}'; {suggest(str(key), known)}"
                )
        elif isinstance(new, Mapping) and not tag_of(new):
            if tag_of(tree[key]).startswith(_CALLS) and getattr(tree[key], "value", None) == "":
                tag, tree[key] = tree[key].tag, CommentedMap()  # it had no arguments so far
                tree[key].yaml_set_ctag(tag)
            if isinstance(tree[key], Mapping):
                merge(tree[key], new, source, (*path, str(key)))
                continue
            if tag_of(tree[key]) in ("!ref", "!copy"):
                raise AsvadvError(f"{place}: '{name}' refers to {tree[key].value}: change that")
        elif (
            (kind := _kind(tree[key]))
            and new is not None
            and not tag_of(new)
            and _kind(new) != kind
        ):
            raise AsvadvError(f"{place}: '{name}' must be {kind}, not {new!r}")
        tree[key] = copy.deepcopy(new)


def _closed_keys(tree: Any, new: Any, path: tuple[str, ...]) -> list[str] | None:
    """The keys that a mapping may hold, or None if any will do."""
    if tag := tag_of(tree):
        target = pydoc.locate(tag.partition(":")[2])
        return argument_names(target) if callable(target) else None
    adds_entry = path and (path[0] in LAYERS or tag_of(new) or isinstance(new, Mapping))
    names_attack = path[-1:] in (("attacks",), ("extra",)) and isinstance(new, str)
    unlisted = _UNLISTED.get(path[-1], []) if path else []
    return None if adds_entry or names_attack else [*tree, *unlisted]


def argument_names(target: Any) -> list[str] | None:
    """What a function or class takes; a class's ``**options`` are taken to go to its bases."""
    chain = [target]
    if inspect.isclass(target):
        chain = [vars(base)["__init__"] for base in target.__mro__[:-1] if "__init__" in vars(base)]
    names = []
    for function in chain:
        parameters = inspect.signature(function).parameters.values()
        names += [p.name for p in parameters if p.kind is not p.VAR_KEYWORD and p.name != "self"]
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            return names
    return None


def _kind(value: Any) -> str | None:
    if isinstance(value, bool):
        return "true or false"
    if isinstance(value, int | float):
        return "a number"
    if isinstance(value, list) and not tag_of(value):
        return "a list such as [1, 2]"
    return None
