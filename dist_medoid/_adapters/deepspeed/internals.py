"""Every use of DeepSpeed's private parts. `Engine` refuses a version in which any has moved."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler

from ..._monitor.hooks import wrap
from ..refusals import RefusalError, require_parts

Pairs = Sequence[tuple[Tensor, Tensor]]  # parameters, with this rank's gradients of them

_ZERO3_REDUCE = "_DeepSpeedZeroOptimizer_Stage3__reduce_and_partition_ipg_grads"
_ENGINE_PARTS = (
    *("_backward_epilogue", "_take_model_step", "_get_optimizer_loss_scale"),
    *("_get_gradients_for_reduction", "buffered_allreduce_fallback", "basic_optimizer"),
    *("enable_backward_allreduce", "has_moe_layers", "pipeline_parallelism", "zenflow"),
    *("mp_world_size", "sequence_parallel_size", "data_parallel_group"),
    *("torch_autocast_z0_gradscaler", "is_deepcompile_enabled"),
)
_OPTIMIZER_PARTS = {
    "DeepSpeedZeroOptimizer": (
        *("reduce_ipg_grads", "reduce_gradients", "get_gradient_for_reduction", "ipg_buckets"),
        *("bit16_groups", "overlap_comm", "reduction_stream", "torch_autocast_gradscaler"),
    ),
    "DeepSpeedZeroOptimizer_Stage3": (
        *(_ZERO3_REDUCE, "ipg_buckets", "reduce_and_partition_stream"),
        "torch_autocast_gradscaler",
    ),
    "BF16_Optimizer": ("bf16_groups", "fp32_groups_gradients"),
}


class Engine:
    def __init__(self, engine: Any) -> None:
        self._engine, self._optimizer = engine, engine.optimizer
        self.module: nn.Module = engine.module
        self.device: torch.device = engine.device
        self.stage = int(engine.zero_optimization_stage())
        self._kind = type(self._optimizer).__name__

    @property
    def is_trained(self) -> bool:
        """A reference model under ZeRO 3 has a stand-in for an optimizer."""
        return self._kind not in ("NoneType", "DummyOptim", "DeepSpeedZeRoOffload")

    @property
    def group(self) -> dist.ProcessGroup:
        group: dist.ProcessGroup = self._engine.data_parallel_group
        return group

    def check(self) -> None:
        if not self.is_trained:
            raise RefusalError("its DeepSpeed engine has no optimizer")
        require = partial(require_parts, f"DeepSpeed {sys.modules['deepspeed'].__version__}")
        require(self._engine, *_ENGINE_PARTS)
        if self._engine.pipeline_parallelism:
            raise RefusalError("it is a pipeline")
        require(self._optimizer, *_OPTIMIZER_PARTS.get(self._kind, ()))
        for bucket in getattr(self._optimizer, "ipg_buckets", {}).values():
            require(bucket, "params", *(("grads", "copy_streams") if self.stage < 3 else ()))

    def why_no_rule(self) -> str:
        """The set-ups in which some gradient would be averaged after all."""
        engine = self._engine
        reasons = {
            "it has experts, which other ranks reduce": engine.has_moe_layers,
            "it has tensor or sequence parallelism": self.splits_forward,
            "DeepCompile reduces inside its graphs": engine.is_deepcompile_enabled(),
            "its optimizer reduces by itself": not engine.enable_backward_allreduce,
            f"{self._kind} reduces in a way that we don't know": (
                engine.zenflow or (self.stage and self._kind not in _OPTIMIZER_PARTS)
            ),
        }
        return next((reason for reason, applies in reasons.items() if applies), "")

    @property
    def splits_forward(self) -> bool:
        return bool(self._engine.mp_world_size > 1 or self._engine.sequence_parallel_size > 1)

    def why_never_whole(self) -> str:
        """Why no rank ever holds its whole gradient."""
        if self.stage > 1:
            return f"ZeRO {self.stage} reduces each part of it during backward, and frees that"
        is_overlapped = getattr(self._optimizer, "overlap_comm", False)
        return "overlap_comm reduces each part of it during backward" * is_overlapped

    @property
    def keeps_own_weights(self) -> bool:
        """Whether the optimizer steps on DeepSpeed's flat or wider copies."""
        return self._optimizer is not self._engine.basic_optimizer

    @property
    def scaler(self) -> GradScaler | None:
        own = getattr(self._optimizer, "torch_autocast_gradscaler", None)
        return own or getattr(self._engine, "torch_autocast_z0_gradscaler", None)

    @property
    def loss_scale(self) -> Callable[[], float] | None:
        return self._engine._get_optimizer_loss_scale if self._engine.fp16_enabled() else None

    def values_of(self, parameter: Tensor) -> Tensor:
        """This rank's, which under ZeRO 3 are a shard."""
        values: Tensor = getattr(parameter, "ds_tensor", parameter)
        return values

    def before_whole(self, undo: ExitStack, action: Callable[[Pairs], None]) -> None:
        """When the gradient has been accumulated, and none of it reduced."""

        before = _preceded_by(lambda: action(self._whole_gradient()))
        if self._kind == "DeepSpeedZeroOptimizer":
            wrap(undo, self._optimizer, "reduce_gradients", before)
        else:
            wrap(undo, self._engine, "buffered_allreduce_fallback", before)

    def before_each_bucket(
        self, undo: ExitStack, begin: Callable[[], None], action: Callable[[Pairs], None]
    ) -> None:
        """`action` runs on the stream that will reduce the bucket, and `begin` before it."""
        optimizer = self._optimizer

        def before(stock: Callable[..., None], comm_dtype: torch.dtype | None = None) -> None:
            for dtype in [comm_dtype] if comm_dtype else sorted(optimizer.ipg_buckets, key=str):
                if (bucket := optimizer.ipg_buckets[dtype]).params:
                    begin()
                    with self._on_reduction_stream(getattr(bucket, "copy_streams", ())):
                        action(self._pairs_in(bucket))
            stock(comm_dtype)

        wrap(undo, optimizer, _ZERO3_REDUCE if self.stage == 3 else "reduce_ipg_grads", before)

    def after_reduction(self, undo: ExitStack, action: Callable[[], None]) -> None:
        """When a backward has ended, and again before a step, which may itself have reduced."""

        def conclude() -> None:
            if (stream := self._reduction_stream()) is not None:
                torch.get_device_module(self.device).current_stream(self.device).wait_stream(stream)
            action()

        def after(stock: Callable[..., None], *args: Any, **kwargs: Any) -> None:
            stock(*args, **kwargs)
            conclude()

        wrap(undo, self._engine, "_backward_epilogue", after)
        self.before_steps(undo, conclude)

    def before_steps(self, undo: ExitStack, action: Callable[[], None]) -> None:
        """Of the optimizer, even those that an overflow is about to skip."""
        wrap(undo, self._engine, "_take_model_step", _preceded_by(action))

    def _whole_gradient(self) -> Pairs:
        optimizer = self._optimizer
        if self._kind == "BF16_Optimizer":
            groups = zip(optimizer.bf16_groups, optimizer.fp32_groups_gradients, strict=True)
            return [pair for group in groups for pair in zip(*group, strict=True)]
        if self._kind == "DeepSpeedZeroOptimizer":
            parameters = [parameter for group in optimizer.bit16_groups for parameter in group]
            pairs = zip(
                parameters, map(optimizer.get_gradient_for_reduction, parameters), strict=True
            )
            return [(parameter, gradient) for parameter, gradient in pairs if gradient is not None]
        self._engine._get_gradients_for_reduction()  # which gives unused parameters zeros
        return [(p, p.grad) for p in self.module.parameters() if p.grad is not None]

    def _pairs_in(self, bucket: Any) -> Pairs:
        if self.stage == 3:
            return [(parameter, parameter.grad) for parameter in bucket.params]
        groups = self._optimizer.bit16_groups
        parameters = [groups[group][index] for group, index, _ in bucket.params]
        return list(zip(parameters, bucket.grads, strict=True))

    def _reduction_stream(self) -> Any:
        if self.device.type == "cpu":
            return None
        if self.stage == 3:
            return self._optimizer.reduce_and_partition_stream
        return (
            self._optimizer.reduction_stream
            if getattr(self._optimizer, "overlap_comm", False)
            else None
        )

    @contextmanager
    def _on_reduction_stream(self, producers: Sequence[Any]) -> Iterator[None]:
        if (stream := self._reduction_stream()) is None:
            yield
            return
        backend = torch.get_device_module(self.device)
        for producer in (backend.current_stream(self.device), *producers):
            stream.wait_stream(producer)
        with backend.stream(stream):
            yield


def _preceded_by(action: Callable[[], None]) -> Callable[..., None]:
    def before(stock: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        action()
        stock(*args, **kwargs)

    return before
