"""The `device` fault: on some ranks, the kernels of one layer give wrong results.

It lies where a real one does, below every hook and dispatch mode. Hooks only tell it when the
layer runs, so evaluation and replays go wrong too.
"""

import random
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._kernels.arithmetic import flat_view
from ..._model.info import Place
from ..._model.tensors import tensors_in
from ..._rules.specs import unknown
from ..errors import UserError
from .faults import Fault
from .seeds import derive_seed

Corrupt = Callable[[Tensor], object]  # changes a result in place

_KERNELS = (
    "addmm", "mm", "bmm", "convolution", "convolution_backward", "embedding",
    "embedding_dense_backward", "relu", "threshold_backward", "gelu", "gelu_backward",
    *(
        f"native_{kind}_norm{part}"
        for kind in ("batch", "layer", "group")
        for part in ("", "_backward")
    ),
)  # fmt: skip
_LAST_KEY = torch._C.DispatchKey.BackendSelect  # after it comes the device's own kernel
_WRONG_VALUES = 4
_armed = threading.local()  # `corrupt`, for the next kernel on this thread


def layer_for(fault: Fault, model: nn.Module) -> nn.Module:
    """Find the fault's layer, which by default is the last with a trained parameter."""
    layers: dict[str, nn.Module] = dict(model.named_modules())
    if fault.layer is None:
        trained = (m for m in layers.values() if any(p.requires_grad for p in m.parameters(False)))
        return list(trained)[-1]
    if fault.layer not in layers:
        raise UserError(unknown("layer", fault.layer, filter(None, layers)))
    return layers[fault.layer]


class BadDevice:
    def __init__(self, faults: Sequence[Fault], model: nn.Module, place: Place, seed: int) -> None:
        self.step, self._faults = 0, ExitStack()
        self._draw = random.Random(derive_seed("device", seed, place[0]))
        for fault in faults:
            is_here = fault.rank in (None, place[0]) and fault.host in (None, place[1])
            if fault.kind == "device" and is_here:
                layer, corrupt = layer_for(fault, model), partial(self._corrupt, fault)
                self._faults.enter_context(broken(layer, fault.during, corrupt))

    def close(self) -> None:
        self._faults.close()

    def _corrupt(self, fault: Fault, result: Tensor) -> None:
        if self.step < fault.start or self._draw.random() >= fault.rate:
            return
        flat = flat_view(result)
        first = self._draw.randrange(len(flat))
        if fault.form == "scale":
            flat.mul_(1 + fault.error)
        elif fault.form == "values":
            flat[max(first - _WRONG_VALUES + 1, 0) : first + 1].zero_()
        else:  # counted as in float32, whose upper half bfloat16 is
            place = 8 * flat.itemsize - 32 + (31 if fault.bit is None else fault.bit)
            byte, bit = divmod(max(place, 0), 8)
            flat[first : first + 1].view(torch.uint8)[byte : byte + 1].bitwise_xor_(1 << bit)


@contextmanager
def broken(layer: nn.Module, during: str, corrupt: Corrupt) -> Iterator[None]:
    """Apply `corrupt` to the first kernel's result in each forward, or backward, of `layer`."""

    def arm(*_: object) -> None:
        _armed.corrupt = corrupt

    def after_forward(_layer: nn.Module, _inputs: object, outputs: object) -> None:
        _armed.corrupt = None
        for output in tensors_in(outputs) if during == "backward" else ():
            if output.requires_grad:
                output.register_hook(arm)

    with _PatchedKernels.use(), ExitStack() as hooks:
        if during == "forward":
            hooks.enter_context(layer.register_forward_pre_hook(arm))
        hooks.enter_context(layer.register_forward_hook(after_forward))
        yield


class _PatchedKernels:
    """Keeps ATen's kernels wrapped for as long as any layer is broken."""

    _library: Any = None
    _users = 0

    @classmethod
    @contextmanager
    def use(cls) -> Iterator[None]:
        if not cls._users:
            cls._library = torch.library.Library("aten", "IMPL")
            for name in _KERNELS:
                original = getattr(torch.ops.aten, name).default
                cls._library.impl(name, partial(_run, original), _LAST_KEY.name, with_keyset=True)
        cls._users += 1
        try:
            yield
        finally:
            cls._users -= 1
            if not cls._users:
                cls._library._destroy()


def _run(original: Any, keys: Any, *args: Any, **kwargs: Any) -> Any:
    corrupt, _armed.corrupt = getattr(_armed, "corrupt", None), None
    results = original.redispatch(keys.remove(_LAST_KEY), *args, **kwargs)
    first = next((t for t in tensors_in(results) if t.numel()), None)
    if corrupt is not None and first is not None:
        corrupt(first)
    return results
