"""Loading a model that was published in SpeechBrain's layout."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from asvadv.devices import usable_gpus
from asvadv.errors import AsvadvError, cause_of

HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*")


def load_pretrained(source: str | None, needed: Sequence[str]) -> Any:
    """The hparams of a folder or hub id, with the weights loaded into their modules.

    A ``needed`` name is looked up as SpeechBrain does, under ``modules`` first. Whoever needs
    ``compute_features`` also gets their normaliser as ``mean_var_norm``, which may be None.
    """
    from speechbrain.inference.interfaces import Pretrained  # slow to import

    if not source:
        raise AsvadvError("no pretrained model is named: give a folder or a hub id")
    source = str(source)
    if Path(source).is_dir():
        if not Path(source, "hyperparams.yaml").is_file():
            raise AsvadvError(f"{source}: has no hyperparams.yaml")
    elif not HUB_ID.fullmatch(source):
        raise AsvadvError(f"{source}: is neither a folder nor a hub id such as 'owner/model'")
    try:
        loaded = Pretrained.from_hparams(source, run_opts={"device": "cpu"}, freeze_params=False)
    except Exception as error:  # the hub, YAML and torch raise many kinds
        raise AsvadvError(f"{source}: cannot be loaded: {cause_of(error)}") from error
    parts = vars(loaded.hparams) | dict(loaded.mods)
    if missing := [name for name in ("pretrainer", *needed) if name not in parts]:
        raise AsvadvError(f"{source}: its hyperparams.yaml has no '{missing[0]}'")
    vars(loaded.hparams).update({name: parts[name] for name in needed})
    if "compute_features" in needed:
        loaded.hparams.mean_var_norm = _normalizer(parts, source)
    register_statistics(loaded)
    return loaded.hparams


def register_statistics(model: nn.Module) -> None:
    """Make the statistics of SpeechBrain's normalisers move with the model that holds them.

    They are plain attributes, which a parent's ``to`` passes by. The state dict stays the same.
    """
    for module in model.modules():
        for name in "glob_mean", "glob_std":
            if isinstance(vars(module).get(name), Tensor):
                module.register_buffer(name, vars(module).pop(name), persistent=False)


def _normalizer(parts: dict[str, Any], source: str) -> nn.Module | None:
    from speechbrain.processing.features import InputNormalization

    if "mean_var_norm" in parts:
        return parts["mean_var_norm"]
    used = nn.ModuleList(
        part
        for name in ("compute_features", "embedding_model", "classifier", "mean_var_norm_emb")
        if isinstance(part := parts.get(name), nn.Module)
    )
    for name, part in parts.items():
        if isinstance(part, InputNormalization) and part not in used.modules():
            raise AsvadvError(
                f"{source}: its hyperparams.yaml does not say what '{name}' normalises: list it "
                "under 'modules' as mean_var_norm (features) or mean_var_norm_emb (embeddings)"
            )
    return None


def place_model(model: Any, device: str | None, rank: int = 0) -> torch.device:
    """Where the model computes: where it is, unless ``device`` moves it.

    For the device "auto", the processes of a machine take its GPUs in turn, by their ``rank``.
    """
    model, *scorers = getattr(model, "wrapped_callables", [model])  # of a loader's adapter
    place = _place(model, device, rank)
    for scorer in scorers:
        _place(scorer, str(place))
    return place


def _bound_to_cpu(model: nn.Module) -> bool:
    """A frozen or traced script keeps tensors and devices in its graph, out of ``to``'s reach."""
    if not isinstance(model, torch.jit.ScriptModule):
        return any(map(_bound_to_cpu, model.children()))
    graph = getattr(getattr(model, "forward", None), "inlined_graph", None)
    values = [n.output().toIValue() for n in graph.findAllNodes("prim::Constant")] if graph else []
    places = [each.device if isinstance(each, Tensor) and each.ndim else each for each in values]
    return any(isinstance(each, torch.device) and each.type == "cpu" for each in places)


def _place(model: Any, device: str | None, rank: int = 0) -> torch.device:
    owner = getattr(model, "__self__", model)  # of a method, such as SpeechBrain's encode_batch
    is_module = isinstance(owner, nn.Module)
    if device is None:
        tensors = [*owner.parameters(), *owner.buffers()] if is_module else []
        return tensors[0].device if tensors else torch.device("cpu")
    if device == "auto":
        gpus = usable_gpus() if is_module and not _bound_to_cpu(owner) else 0
        device = "cpu" if not gpus else f"cuda:{rank % gpus}" if rank else "cuda"
    try:
        place = torch.empty(0, device=device).device
    except (AssertionError, RuntimeError) as error:
        raise AsvadvError(f"the device '{device}' cannot be used: {cause_of(error)}") from error
    if is_module:
        register_statistics(owner)
    for module in owner.to(place).modules() if is_module else ():
        # SpeechBrain's interfaces send their inputs to a device that ``to`` does not change.
        if "mods" in module._modules and "device" in vars(module):
            vars(module).update(device=str(place), device_type=place.type)
    return place
