"""Set-ups in which some gradient would be averaged after all, or never reduced."""

import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import torch.distributed as dist
from torch import Tensor, nn
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from .._model.hooks import Hook
from .._model.tensors import size_of

_ENGINE_FIRST = (
    "DeepSpeed averages gradients by itself, and would bypass the rule. Call deepspeed.initialize "
    "first, and then dist_medoid.attach on the engine that it returns."
)


class RefusalError(ValueError):
    """Takes the bare reason, which `dist-medoid run` puts in a sentence of its own."""

    def __str__(self) -> str:
        return f"can't attach to this model: {self.args[0]}"


def bare_reason(error: Exception) -> str:
    return str(error.args[0] if isinstance(error, RefusalError) else error)


def refuse_if(reasons: Mapping[str, object]) -> None:
    """With the first reason that applies."""
    for reason, applies in reasons.items():
        if applies:
            raise RefusalError(reason)


def moved_parts(library: str, missing: Sequence[str]) -> str:
    return f"it uses {library}, whose private parts have moved: {', '.join(missing)} is missing"


def check_chunks(chunks: int, ranks: int) -> None:
    """For an adapter that gets one gradient from each rank."""
    if chunks > ranks:
        raise RefusalError(
            f"each rank computes one gradient, so {ranks} data-parallel ranks can't make {chunks} "
            "chunks. Ask for fewer, or use dist_medoid.chunked on the plain model"
        )


class IdleHook(NamedTuple):
    """Stock DDP's mean, for a communication hook that has been detached."""

    group: dist.ProcessGroup

    def __call__(self, bucket: dist.GradBucket) -> Future[Tensor]:
        dist.all_reduce(flat := bucket.buffer().mul_(1 / self.group.size()), group=self.group)
        future: Future[Tensor] = Future(devices=None if flat.is_cpu else [flat.device])
        future.set_result(flat)
        return future


def idle_hook(ddp: DistributedDataParallel) -> Hook | None:
    states = (state for _, state in ddp._comm_hooks if isinstance(state, Hook))
    return next((state for state in states if isinstance(state.action, IdleHook)), None)


def check_ddp(ddp: DistributedDataParallel) -> None:
    reasons = {
        "it holds FSDP modules, which reduce their own gradients": is_sharded(ddp),
        "it has a communication hook already, from attach or from other code, and DDP takes "
        "only one": _has_hook(ddp) and idle_hook(ddp) is None,
        "Dynamo's python_reducer ignores what a hook returns; set "
        "torch._dynamo.config.optimize_ddp to another mode": ddp._use_python_reducer,
        "the parameters in delay_all_reduce_named_params bypass the hook": (
            ddp._delay_all_reduce_params
        ),
        "skip_all_reduce_unused_params hides buckets from the hook": getattr(
            ddp, "skip_all_reduce_unused_params", False
        ),
        "its parameters are on several devices": ddp.is_multi_device_module,
    }
    refuse_if(reasons)
    check_gradients_are_dense(ddp.module)


def check_forward(ddp: DistributedDataParallel, *, protects: bool, pools: bool) -> None:
    """What shows only once the training loop runs."""
    if ddp._join_config.enable and pools:
        raise RuntimeError("Join would average zeros into a chunk of several ranks")
    if ddp._join_config.enable and not protects and not ddp._divide_by_initial_world_size:
        raise RuntimeError("the mean under Join needs divide_by_initial_world_size=True")
    is_recording = ddp.static_graph and not ddp._static_graph_delay_allreduce_enqueued
    if is_recording and not ddp.require_backward_grad_sync:
        raise RuntimeError(
            "with static_graph=True, DDP crashes if its first backward is under no_sync(); "
            "take the first one outside it"
        )


def check_plain_model(model: nn.Module, parameters: Sequence[Tensor]) -> None:
    check_not_deepspeed(model)
    if is_sharded(model):
        raise TypeError("chunked takes the plain model: FSDP would average each chunk. See attach.")
    check_gradients_are_dense(model)
    if any(isinstance(module, DistributedDataParallel) for module in model.modules()):
        raise TypeError("chunked takes the plain model: DDP would average each chunk. See attach.")
    if not parameters:
        raise ValueError("the model has no parameter that requires a gradient")
    check_one_device(parameters)
    if any(parameter.is_complex() for parameter in parameters):
        raise TypeError("chunked does not take complex parameters")
    refuse_deepspeed_later(model)


def is_engine(model: nn.Module) -> bool:
    return isinstance(model, getattr(sys.modules.get("deepspeed"), "DeepSpeedEngine", ()))


def check_not_deepspeed(model: nn.Module) -> None:
    if any(map(is_engine, model.modules())):
        raise TypeError("this model holds a DeepSpeed engine: call dist_medoid.attach on that")


def refuse_deepspeed_later(model: nn.Module) -> None:
    """`deepspeed.initialize` calls this method on each module that has one, so no step pays."""
    inner = model.module if isinstance(model, DistributedDataParallel) else model
    inner = getattr(inner, "_orig_mod", inner)  # torch.compile's
    if not hasattr(type(inner), "set_deepspeed_parallelism"):
        vars(inner)["set_deepspeed_parallelism"] = _DeepSpeedRefusal()


class _DeepSpeedRefusal:
    def __call__(self, *_arguments: object, **_options: object) -> NoReturn:
        raise TypeError(_ENGINE_FIRST)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy is not attached. It gets a call that does nothing, and that unpickles without us.
        return partial, (bool,)


def check_one_device(parameters: Sequence[Tensor]) -> None:
    if not parameters:
        raise ValueError("the model has no parameters")
    if len({parameter.device for parameter in parameters}) > 1:
        raise ValueError("the model's parameters are on several devices")


def is_sharded(model: nn.Module) -> bool:
    return bool(sharded_roots(model))


def sharded_roots(model: nn.Module) -> list[nn.Module]:
    """Its outermost FSDP modules. A framework may call those, and never the model itself."""
    fsdp = sys.modules.get("torch.distributed.fsdp")  # slow to import, and loaded if in use
    if fsdp is not None and isinstance(model, (fsdp.FullyShardedDataParallel, fsdp.FSDPModule)):
        return [model]
    return list(dict.fromkeys(root for child in model.children() for root in sharded_roots(child)))


def check_gradients_are_dense(model: nn.Module) -> None:
    for name, module in model.named_modules():
        is_table = isinstance(module, nn.Embedding | nn.EmbeddingBag)
        if is_table and module.sparse and module.weight.requires_grad:
            raise ValueError(
                f"sparse gradients are not supported: build {name or 'the model'} with sparse=False"
            )


def _has_hook(ddp: DistributedDataParallel) -> bool:
    # Not ddp._comm_hooks: that misses built-in hooks, and lists those that a copy has lost.
    return bool(ddp._get_ddp_logging_data().get("comm_hook"))


def describe(model: nn.Module) -> str:
    """As in "ResNet (11,173,962 trained weights)"."""
    weights = [size_of(w) for w in model.parameters() if w.requires_grad]
    while inner := {"module", "_orig_mod", "_fsdp_wrapped_module"} & {*model._modules.keys()}:
        model = model.get_submodule(inner.pop())
    return f"{type(model).__name__} ({sum(weights):,} trained weights)"
