"""A pretend device, "gpu". Its tensors hold real CPU values, and refuse what CUDA refuses.

That is a mix of devices, ``numpy()``, a CPU's generator, and a backward pass through cuDNN's
recurrent layers in eval mode. It says nothing of CUDA's own kernels, their memory or their speed.
Importing this module registers the device for good, so ``conftest.py`` does that in a subprocess.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

torch.utils.backend_registration._setup_privateuseone_for_python_backend("gpu")
torch.gpu.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.gpu.get_rng_state = lambda *_: torch.get_rng_state()
torch.gpu.set_rng_state = lambda *_: None

GPU, aten = torch.device("gpu:0"), torch.ops.aten
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_MAY_MIX = {aten.copy_, aten._ctc_loss, aten._ctc_loss_backward}
_NEEDS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_on_device, _on_host, _waits = Counter(), Counter(), Counter()
_batches, _refused = [], []


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        self = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=GPU)
        self.held = values.resolve_conj().resolve_neg()
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError(f"can't convert {self.device} device type tensor to numpy")

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def __repr__(self):
        return f"{self.held!r} on {self.device}"


class _Factories(TorchDispatchMode):
    """Sees the calls that have no tensor of ours among their arguments, such as ``torch.zeros``."""

    @classmethod
    def _should_skip_dynamo(cls):  # nothing is compiled here, and that guard is slow
        return False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


def _each(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        items = [_each(function, item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value


def _held(tensor):
    return tensor.held if isinstance(tensor, OnGpu) else tensor


@cache
def _writes(op):
    return op._schema.is_mutable


@cache
def _needs_values(op):
    """True of ``item``, ``equal``, ``nonzero``, ``masked_select``, ``unique`` and the like."""
    return bool(_NEEDS_VALUES.intersection(op.tags)) or "unique" in op.__name__


def _refuse(message):
    """An exception inside a backward pass would abort the process, so it waits for the end."""
    if torch._C._current_graph_task_id() == -1:
        raise RuntimeError(message)
    _refused.append(message)


def _backward(*args, engine=torch.autograd._engine_run_backward, **kwargs):
    _refused.clear()
    gradients = engine(*args, **kwargs)
    if _refused:
        raise RuntimeError(_refused[0])
    return gradients


def _refuse_a_mix(op, args, on_host):
    """As under CUDA, a host's tensor may be read if it has no dimensions, or is an index."""
    if op.overloadpacket in _INDEXING and isinstance(args[0], OnGpu):
        on_host = [tensor for tensor in on_host if all(tensor is not index for index in args[1])]
    writes_host = _writes(op) and on_host and on_host[0] is args[0]
    if writes_host or any(tensor.ndim for tensor in on_host):
        _refuse(f"Expected all tensors to be on the same device, but found {GPU} and cpu in {op}")


def _makes_wait(op, args, kwargs, device):
    """Whether CUDA would hold the host until the device has done all that it was given."""
    kind = op.overloadpacket
    if kind in (aten._to_copy, aten.copy_):
        if isinstance(args[1 if kind is aten.copy_ else 0], OnGpu):
            return device.type != GPU.type
        return not (any(args[2:]) or kwargs.get("non_blocking"))
    if kind in _INDEXING:
        indices = [index for index in args[1] if index is not None]
        is_mask = any(index.dtype in (torch.bool, torch.uint8) for index in indices)
        return is_mask or any(index.ndim and not isinstance(index, OnGpu) for index in indices)
    if kind is aten.repeat_interleave:
        return kwargs.get("output_size") is None
    return _needs_values(op)


def _run(op, args, kwargs):
    given, kind, asked = [], op.overloadpacket, kwargs.get("device")
    _each(given.append, (args, tuple(kwargs.values())))
    ours = {id(tensor.held): tensor for tensor in given if isinstance(tensor, OnGpu)}
    if not ours and (asked is None or asked.type != GPU.type):
        _on_host[kind.__name__] += 1
        return op(*args, **kwargs)
    on_host = [tensor for tensor in given if not isinstance(tensor, OnGpu)]
    if ours and on_host and kind not in _MAY_MIX:
        _refuse_a_mix(op, args, on_host)
    device = asked or (args[0].device if kind is aten.copy_ else GPU)
    if device.type == GPU.type and kwargs.get("generator") is not None:
        _refuse("Expected a 'gpu' device type for generator but found 'cpu'")
    _on_device[kind.__name__] += 1
    if _makes_wait(op, args, kwargs, device):
        _waits[kind.__name__] += 1
    if kind is aten.convolution:
        _batches.append(len(args[0]))
    options = {
        name: torch.device("cpu") if name == "device" else _each(_held, value)
        for name, value in kwargs.items()
    }
    made = op(*_each(_held, args), **options)
    if device.type != GPU.type:
        return made
    if _writes(op) and torch.Tag.inplace_view in op.tags:  # squeeze_ and the like
        return return_and_correct_aliasing(op, args, kwargs, OnGpu(made))
    same = ours if _writes(op) else {}
    return _each(lambda tensor: same[id(tensor)] if id(tensor) in same else OnGpu(tensor), made)


def _moved(tensor, device):
    """A copy that CUDA would not make, so neither it nor its gradient's counts as a wait."""

    def forget(*_):
        _waits.__isub__(Counter(["_to_copy"]))

    moved = tensor.to(device)
    if moved is not tensor:
        forget()
        if moved.grad_fn is not None:
            moved.grad_fn.register_hook(forget)
    return moved


def _recurrent(op, train_at=None):
    """CUDA's fused kernels are not here, so the host computes these, by cuDNN's rules."""

    def refuse(_):
        _refuse("cudnn RNN backward can only be called in training mode")

    def kernel(*args):
        _each(lambda tensor: tensor.new_zeros(1) + args[0].new_zeros(1), args)  # on one device?
        _on_device["recurrent"] += 1
        on_host = _on_host.copy()
        made = op(*_each(lambda tensor: _moved(tensor, "cpu"), args))
        made = _each(lambda tensor: _moved(tensor, GPU), made)
        _on_host.subtract(_on_host - on_host)
        if train_at and not args[train_at] and torch.backends.cudnn.enabled:
            _each(lambda tensor: tensor.requires_grad and tensor.register_hook(refuse), made)
        return made

    return kernel


@contextmanager
def fake_gpu():
    """Gives the ``device``, and counts of the operators that ran ``on_device`` and ``on_host``.

    ``waits`` counts, by operator, the calls in which CUDA would make the host wait for the device.
    ``batches`` lists the batch size of each forward convolution on the device.
    """
    for record in _on_device, _on_host, _waits, _batches:
        record.clear()
    with ExitStack() as stack:
        enter = stack.enter_context
        torch._C._set_only_lift_cpu_tensors(True)  # or torch.tensor(device=) would pass the mode by
        stack.callback(torch._C._set_only_lift_cpu_tensors, False)
        # Module.to must not pour our tensors into plain Parameters.
        enter(mock.patch.object(torch.__future__, "_overwrite_module_params_on_conversion", True))
        library = enter(torch.library._scoped_library("aten", "IMPL"))
        for name in "lstm", "gru", "rnn_tanh", "rnn_relu":
            kernel = _recurrent(getattr(aten, name).input, train_at=6)
            library.impl(f"{name}.input", kernel, "AutogradPrivateUse1")
        library.impl("lstm_cell", _recurrent(aten.lstm_cell.default), "AutogradPrivateUse1")
        # Autocast may be on, and lowers nothing.
        everything = enter(torch.library._scoped_library("_", "IMPL"))
        everything.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
        enter(torch.autograd.set_multithreading_enabled(False))
        enter(mock.patch.object(torch.autograd, "_engine_run_backward", _backward))
        # TorchScript's fuser knows only real devices, but freezing needs its other passes.
        enter(torch.jit.optimized_execution(False))
        freeze = torch.jit.optimized_execution(True)(torch.jit.freeze)
        enter(mock.patch.object(torch.jit, "freeze", freeze))
        enter(_Factories())
        yield SimpleNamespace(
            device=GPU, on_device=_on_device, on_host=_on_host, waits=_waits, batches=_batches
        )
