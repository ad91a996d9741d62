"""Restoring the gradients that TorchScript cuts off, in a copy of its graph.

The copy shares the module's weights, and runs only on inputs that require a gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn

from asvadv.attacks.hidden_gradients import wants_own_gradient
from asvadv.errors import first_line

_KINDS = ("no_grad", "detach", "rounding", "integer casts")
_NO_GRAD, _DETACH, _ROUNDING, _CASTS = range(len(_KINDS))
_ROUNDERS = {f"aten::{name}" for name in ("round", "floor", "ceil", "trunc", "fix")}
_OPERATIONS = {
    **dict.fromkeys(("aten::detach", "aten::detach_", "prim::data"), _DETACH),
    **dict.fromkeys(_ROUNDERS | {f"{name}_" for name in _ROUNDERS}, _ROUNDING),
    **dict.fromkeys(("aten::floor_divide", "aten::div"), _ROUNDING),
    **dict.fromkeys(("aten::to", "aten::type_as"), _CASTS),
}
# ``soft`` has the gradient, and ``hard`` the values. ``met`` is a one-element flag.
_HELPERS = """
def through(soft: Tensor, hard: Tensor, met: Tensor) -> Tensor:
    if not soft.requires_grad:
        return hard
    met.fill_(1)
    return hard.detach().to(soft.dtype) + (soft - soft.detach())

def through_in_place(soft: Tensor, hard: Tensor, met: Tensor) -> Tensor:
    if soft.requires_grad:
        met.fill_(1)
        hard.add_(soft - soft.detach())
    return hard

def through_cast(soft: Tensor, hard: Tensor, met: Tensor) -> Tensor:
    if hard.is_floating_point() or hard.is_complex() or hard.dtype == torch.bool:
        return hard
    return through(soft, hard, met)

def attached(soft: Tensor, hard: Tensor, met: Tensor) -> Tensor:
    if soft.requires_grad:
        met.fill_(1)
    return soft

def copied(values: Tensor) -> Tensor:
    return values.clone()
"""


class ScriptGradients:
    """Calls a model whose TorchScript parts, if it has any, let the gradient through."""

    def __init__(self, model: Any, notes: list[str]) -> None:
        self.model = model
        self.modules = [(each, _Restored(each.forward, notes)) for each in _scripts_in(model)]
        if isinstance(model, torch.ScriptMethod | torch.jit.ScriptFunction):
            self.model = _Restored(model, notes)

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        # The optimiser fuses nodes, which hides their kinds from an attack that edits them.
        with torch.jit.optimized_execution(False), self._swapped():
            return self.model(*inputs, **options)

    @contextmanager
    def _swapped(self) -> Iterator[None]:
        with ExitStack() as stack:
            for module, restored in self.modules:
                stack.enter_context(patch.dict(vars(module), forward=restored))
            yield


def _scripts_in(model: Any) -> list[nn.Module]:
    """The outermost script modules of a module, of a method's owner, or of a function's closure."""
    if isinstance(model, torch.jit.ScriptModule):
        return [model] if hasattr(model, "forward") else []
    if isinstance(model, nn.Module):
        return [script for child in model.children() for script in _scripts_in(child)]
    held = [getattr(model, "__self__", None)]
    for cell in getattr(model, "__closure__", None) or ():
        with suppress(ValueError):  # the cell is empty
            held.append(cell.cell_contents)
    return [found for each in held if isinstance(each, nn.Module) for found in _scripts_in(each)]


class _Restored:
    """Stands in for a script's method or function. Its first call finds a harmless edit."""

    def __init__(self, original: Any, notes: list[str]) -> None:
        self.original, self.notes = original, notes
        self.edited: Callable[..., Any] | None = None

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        if wants_own_gradient.get():
            return self.original(*inputs, **options)
        if self.edited is None:
            with torch._C.DisableTorchFunction():
                self.edited = self._edit(inputs, options)
        return self.edited(*inputs, **options)

    def _edit(self, inputs: Sequence[Any], options: dict[str, Any]) -> Callable[..., Any]:
        (expected, has_gradient), fault = _tried(self.original, inputs, options), ""
        # An integer that serves as an index cannot become a float; then the casts stay.
        for last in _CASTS, _ROUNDING:
            met = [torch.zeros(1) for _ in _KINDS]
            try:
                edited = _edited(self.original, last, met)
                outputs, keeps_gradient = _tried(edited, inputs, options)
                names = [name for name, flag in zip(_KINDS, met, strict=True) if flag]
                # A straight-through estimator owes its gradient to its detach.
                if not names or (has_gradient and not keeps_gradient):
                    break
                torch.testing.assert_close(
                    outputs, expected, rtol=1e-4, atol=1e-5, equal_nan=True, check_dtype=False
                )
            except (AssertionError, RuntimeError) as error:
                fault = fault or first_line(error)
                continue
            self.notes.append(
                f"The TorchScript model hides its gradient by {', '.join(names)}. The attacks "
                "restored it in a copy, and every result was judged on the untouched model."
            )
            return edited
        else:
            self.notes.append(f"The TorchScript model's gradient could not be restored: {fault}")
        return self.original


def _tried(
    function: Callable[..., Any], inputs: Sequence[Any], options: dict[str, Any]
) -> tuple[list[Tensor], bool]:
    """The outputs, and whether they have a gradient that is not zero."""
    copies = [each.clone() if isinstance(each, Tensor) else each for each in inputs]
    sources = [each for each in _tensors(copies) if each.requires_grad]
    with torch.random.fork_rng([]):
        outputs, gradients = list(_tensors(function(*copies, **options))), list[Any]()
        ends = [each for each in outputs if each.requires_grad]
        with suppress(RuntimeError):  # there is no path, or an operation has no backward
            weights = [torch.randn(each.shape).to(each) for each in ends]
            gradients += torch.autograd.grad(ends, sources, weights, allow_unused=True)
    moves = any(each is not None and bool(each.nan_to_num(0, 0, 0).any()) for each in gradients)
    return [each.detach() for each in outputs], moves


def _tensors(outputs: Any) -> Iterator[Tensor]:
    if isinstance(outputs, Tensor):
        yield outputs
    elif isinstance(outputs, tuple | list | dict):
        for each in outputs.values() if isinstance(outputs, dict) else outputs:
            yield from _tensors(each)


@cache
def _helpers() -> Any:
    return torch.jit.CompilationUnit(_HELPERS)


def _edited(original: Any, last: int, met: list[Tensor]) -> Callable[..., Any]:
    """With the kinds up to ``last`` restored. Running it sets the flags of those that it meets."""
    graph = original.inlined_graph.copy()
    flags = [graph.addInput(f"met{kind}") for kind in range(len(met))]
    for node in list(_nodes(graph)):
        kind = _OPERATIONS.get(node.kind(), len(_KINDS))
        if _switches_gradients(node):
            met[_NO_GRAD].fill_(1)
            node.destroy()
        elif kind <= last and isinstance(node.inputsAt(0).type(), torch.TensorType):
            _restore(graph, node, kind, flags[kind])
    function = torch._C._create_function_from_graph("restored", graph)
    owner = [original.owner] if isinstance(original, torch.ScriptMethod) else []
    arguments = original.schema.arguments[len(owner) :]

    def call(*inputs: Any, **options: Any) -> Any:
        rest = (options.get(each.name, each.default_value) for each in arguments[len(inputs) :])
        return function(*owner, *inputs, *rest, *met)

    return call


def _nodes(block: Any) -> Iterator[Any]:
    for node in block.nodes():
        yield node
        for inner in node.blocks():
            yield from _nodes(inner)


def _switches_gradients(node: Any) -> bool:
    if node.kind() in ("prim::Enter", "prim::Exit"):
        return str(node.inputsAt(0).type()).endswith(".no_grad")
    return node.kind() == "aten::set_grad_enabled"


def _restore(graph: Any, node: Any, kind: int, flag: Any) -> None:
    name, (soft, *others) = node.kind(), node.inputs()
    if name == "aten::div" and (len(others) < 2 or others[1].toIValue() is None):
        return  # a true division
    helper = {_DETACH: "attached", _ROUNDING: "through", _CASTS: "through_cast"}[kind]
    graph.setInsertPoint(node)
    if name in ("aten::div", "aten::floor_divide"):
        soft = graph.insert("aten::div", [soft, others[0]])
    elif kind == _ROUNDING and name.endswith("_"):
        helper, (soft,) = "through_in_place", _inlined(graph, "copied", [soft])
    # A stand-in takes over the node's uses, so that the helper's own use stays.
    hard, stand_in = node.output(), graph.create("prim::Uninitialized")
    stand_in.insertAfter(node).output().setType(torch.TensorType.get())
    hard.replaceAllUsesWith(stand_in.output())
    graph.setInsertPoint(stand_in)
    [restored] = _inlined(graph, helper, [soft, soft if kind == _DETACH else hard, flag])
    stand_in.output().replaceAllUsesWith(restored)
    graph.setInsertPoint(graph.return_node())
    stand_in.destroy()
    if kind == _DETACH:
        node.destroy()


def _inlined(graph: Any, helper: str, inputs: list[Any]) -> list[Any]:
    return graph.insertGraph(getattr(_helpers(), helper).inlined_graph, inputs)
