"""A recipe's settings: base YAML, then the preset, ``--hparams``, and a system's own keys."""

import inspect
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from hyperpyyaml import load_hyperpyyaml, resolve_references
from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedBase, CommentedMap, CommentedSeq

from asvadv.errors import AsvadvError, suggest
from asvadv.experiment.overrides import (
    LAYERS,
    argument_names,
    merge,
    parse_flags,
    parse_yaml,
    tag_of,
)
from asvadv.files import read_text
from asvadv.garbage import uncollected
from asvadv.moved import first_name

_BASE = "base"
_TEST_BATCH_SIZE = "<test_batch_size>"
# What this step measures is the speed at that size.
_TIMING_STEP = "!name:asvadv.steps.btas_scoring.time_countermeasures"
_SYSTEM_NAME = re.compile(r"\w[\w.+-]*")
_REFERENCE = re.compile(r"<([^<>.\[]+)")


@dataclass(frozen=True)
class Section:
    """One key's value with every reference resolved: all that a job depends on."""

    name: str
    node: Any

    @classmethod
    def read(cls, path: Path) -> "Section":
        """The section that ``text`` wrote to a file."""
        [(name, node)] = parse_yaml(read_text(path), str(path)).items()
        return cls(name, node)

    def part(self, key: str) -> "Section":
        return Section(key, self.node[key])

    def text(self) -> str:
        return _dump({self.name: self.node})

    def flat(self) -> dict[str, str]:
        """Each value under its dotted name; comments and layout play no part."""
        return _flatten(self.node, self.name)

    def strings(self) -> list[str]:
        """The values that are text, at any depth."""
        if isinstance(self.node, Mapping | list):
            children = self.node.values() if isinstance(self.node, Mapping) else self.node
            return [text for child in children for text in Section(self.name, child).strings()]
        return [self.node] if isinstance(self.node, str) else []

    def build(self) -> Any:
        """Make the objects. As with all HyperPyYAML, this runs the code that it names."""
        try:
            with uncollected():  # this imports torch, and collecting meanwhile costs a second
                built = load_hyperpyyaml(self.text())[self.name]
        except (ImportError, TypeError, ValueError) as error:
            cause = ": ".join(map(str, error.args))
            raise AsvadvError(f"setting '{self.name}' cannot be built: {cause}") from error
        if isinstance(built, partial) and inspect.isfunction(built.func):
            _check_arguments(built, self.name)
        return built


class Settings:
    """The settings of one run.

    ``test_batch_sizes`` are the dotted names to which the base YAML gives its ``test_batch_size``.
    They fit the work to a machine's memory, so a change to them outdates no job.
    """

    def __init__(self, folder: Path, preset: str, flags: str = "") -> None:
        presets = sorted(path.stem for path in folder.glob("*.yaml") if path.stem != _BASE)
        if preset not in presets:
            raise AsvadvError(
                f"{folder}: there is no preset '{preset}'; {suggest(preset, presets)}"
            )
        self._base = folder / f"{_BASE}.yaml"
        self._tree = _read_mapping(self._base)
        self.test_batch_sizes = _test_batch_sizes(self._tree)
        preset_file = folder / f"{preset}.yaml"
        merge(self._tree, _read_mapping(preset_file), str(preset_file))
        self.overridden: list[str] = []
        for change in parse_flags(flags):
            merge(self._tree, change, "--hparams")
            self.overridden += change
        self._sections: dict[tuple[str, ...], Section] = {}
        self._resolved: dict[str, Any] = {}

    def text(self) -> str:
        """The merged YAML, references unresolved."""
        return _dump(self._tree)

    def keys_set_by(self, name: str) -> Mapping[str, Any]:
        """The settings that make a system, or a detector, what it is."""
        group = self.group_of(name)
        keys = self._tree[group][name] or {}
        if not _SYSTEM_NAME.fullmatch(name):
            raise AsvadvError(f"'{name}' names a folder: use letters, digits and _.+-")
        if not isinstance(keys, Mapping):
            raise AsvadvError(f"{group}.{name} must be a mapping of settings")
        return keys

    def group_of(self, name: str) -> str:
        """The top-level key under which a system or a detector is listed."""
        groups = {entry: group for group in LAYERS for entry in self._tree.get(group) or {}}
        if name not in groups:
            kinds = " or ".join(group[:-1] for group in LAYERS if group in self._tree) or "system"
            raise AsvadvError(f"there is no {kinds} '{name}'; {suggest(name, groups)}")
        return groups[name]

    def section(self, name: str, *layers: str) -> Section:
        """The value of a top-level key: for a system and a detector, or the run as a whole."""
        tree = self._layered(layers)
        if name not in tree:
            raise AsvadvError(f"{self._base}: there is no setting '{name}'; {suggest(name, tree)}")
        if (name, *layers) not in self._sections:
            # YAML is slow, and a step looks at many jobs, so only what this key needs is resolved.
            needed = _referred_to(tree, name)
            part = CommentedMap((key, value) for key, value in tree.items() if key in needed)
            self._sections[(name, *layers)] = Section(name, self._resolve(part)[name])
        return self._sections[(name, *layers)]

    def resolved(self, *layers: str) -> Any:
        """The whole tree with their keys applied and every reference followed."""
        return self._resolve(self._layered(layers))

    def _layered(self, layers: tuple[str, ...]) -> CommentedMap:
        changes = {name: self.keys_set_by(name) for name in layers}
        changed = {key for keys in changes.values() for key in keys}
        tree = CommentedMap(
            (key, _unshared(value) if key in changed else value)
            for key, value in self._tree.items()
            if key not in LAYERS
        )
        for name, keys in changes.items():
            merge(tree, keys, f"{self.group_of(name)}.{name}")
        return tree

    def _resolve(self, tree: CommentedMap) -> Any:
        if (text := _dump(tree)) not in self._resolved:
            stream = io.StringIO(text)
            stream.name = str(self._base)  # !include: paths start from the recipe's folder
            try:
                self._resolved[text] = YAML().load(resolve_references(stream))
            except (ValueError, OSError) as error:
                raise AsvadvError(f"{self._base.parent}: {error}") from error
        return self._resolved[text]


def _referred_to(tree: Mapping[str, Any], name: str) -> set[str]:
    """``name``, and the top-level keys that its references lead to."""
    found, nodes = {name}, [tree[name]]
    while nodes:
        if isinstance(node := nodes.pop(), Mapping | list):
            nodes += node.values() if isinstance(node, Mapping) else node
        else:
            keys = set(_REFERENCE.findall(str(getattr(node, "value", node)))) & tree.keys() - found
            found |= keys
            nodes += (tree[key] for key in keys)
    return found


def _test_batch_sizes(tree: Mapping[str, Any]) -> set[str]:
    return {
        f"{name}.{key}"
        for name, step in tree.items()
        if isinstance(step, Mapping) and first_name(tag_of(step)) != _TIMING_STEP
        for key, value in step.items()
        if tag_of(value) == "!ref" and value.value == _TEST_BATCH_SIZE
    }


def _check_arguments(call: partial[Any], name: str) -> None:
    """Hold the settings of a step to its function's annotations, where those are plain types."""
    parameters = inspect.signature(call.func).parameters
    known = argument_names(call.func)
    for key, value in call.keywords.items():
        if known is not None and key not in known:
            raise AsvadvError(f"there is no setting '{name}.{key}'; {suggest(key, known)}")
        if key not in parameters:
            continue
        wanted = parameters[key].annotation
        kinds = get_args(wanted) if get_origin(wanted) in (Union, UnionType) else (wanted,)
        if all(kind in (int, float, str, bool, NoneType) for kind in kinds):
            accepted = (*kinds, int) if float in kinds else kinds
            if not isinstance(value, accepted):
                shown = getattr(wanted, "__name__", wanted)
                raise AsvadvError(f"setting '{key}' must be {shown}, not {value!r}")
        elif value is None and not {Any, inspect.Parameter.empty, NoneType} & {wanted, *kinds}:
            raise AsvadvError(f"setting '{name}.{key}' cannot be null")


def _read_mapping(path: Path) -> Any:
    tree = parse_yaml(read_text(path), str(path)) or {}
    if not isinstance(tree, Mapping):
        raise AsvadvError(f"{path}: expected lines of 'key: value'")
    return _unshared(tree)


def _unshared(node: Any) -> Any:
    """Give each alias and ``<<`` a copy of its own, so that changing one changes no other."""
    if not isinstance(node, Mapping | list):
        return node
    own: Any = CommentedMap() if isinstance(node, Mapping) else CommentedSeq()
    if tag_of(node):
        own.yaml_set_ctag(node.tag)  # type: ignore[union-attr]
    if isinstance(node, Mapping):
        own.update((key, _unshared(child)) for key, child in node.items())
        own.lc.data = getattr(getattr(node, "lc", None), "data", None)
    else:
        own.extend(map(_unshared, node))
    return own


def _dump(tree: Any) -> str:
    _plain_layout(tree)
    stream = io.StringIO()
    yaml = YAML()
    yaml.width = 4096
    yaml.dump(tree, stream)
    return stream.getvalue()


def _plain_layout(node: Any) -> None:
    """Drop comments, which merging misplaces, and use block style throughout.

    A reference to an object inside ``[...]`` would otherwise be written as broken YAML.
    """
    if isinstance(node, CommentedBase):
        node.fa.set_block_style()
        node.ca.comment, node.ca.end = None, []
        node.ca.items.clear()
    if isinstance(node, Mapping | list):
        for child in node.values() if isinstance(node, Mapping) else node:
            _plain_layout(child)


def _flatten(node: Any, name: str) -> dict[str, str]:
    tag = first_name(tag_of(node))
    if not isinstance(node, Mapping | list):
        return {name: f"{tag} {node.value}".strip() if tag else repr(node)}
    flat = {name: tag} if tag else {}
    for key, child in node.items() if isinstance(node, Mapping) else enumerate(node):
        flat |= _flatten(child, f"{name}.{key}")
    return flat
