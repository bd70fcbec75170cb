"""Every use of DeepSpeed's private parts. Where any has moved, an engine can only be watched."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler

from ..._model.hooks import wrap
from ..refusals import RefusalError, moved_parts

Pairs = Sequence[tuple[Tensor, Tensor]]  # parameters, with this rank's gradients of them

_ZERO3_REDUCE = "_DeepSpeedZeroOptimizer_Stage3__reduce_and_partition_ipg_grads"
_ENGINE_PARTS = (
    "_take_model_step", "_get_gradients_for_reduction", "buffered_allreduce_fallback",
    "basic_optimizer", "enable_backward_allreduce", "has_moe_layers", "data_parallel_group",
    "mp_world_size", "sequence_parallel_size",
)  # fmt: skip
_OPTIMIZER_PARTS = {
    "DeepSpeedZeroOptimizer": (
        "reduce_ipg_grads", "reduce_gradients", "get_gradient_for_reduction",
        "bit16_groups", "overlap_comm", "reduction_stream",
    ),
    "DeepSpeedZeroOptimizer_Stage3": (_ZERO3_REDUCE, "reduce_and_partition_stream"),
    "BF16_Optimizer": ("bf16_groups", "fp32_groups_gradients"),
}  # fmt: skip


class Engine:
    """Wraps a DeepSpeed engine, so that the adapter sees the same methods in every version."""

    def __init__(self, engine: Any) -> None:
        self._engine, self._optimizer = engine, engine.optimizer
        self.module: nn.Module = engine.module
        self.device: torch.device = engine.device
        self.stage = int(engine.zero_optimization_stage())
        self._kind = type(self._optimizer).__name__

    @property
    def is_trained(self) -> bool:
        """Whether it has a real optimizer. A reference model under ZeRO 3 has a stand-in."""
        return self._kind not in ("NoneType", "DummyOptim", "DeepSpeedZeRoOffload")

    @property
    def group(self) -> dist.ProcessGroup:
        group = getattr(self._engine, "data_parallel_group", None) or dist.group.WORLD
        assert group is not None
        return group

    def check(self) -> None:
        if not self.is_trained:
            raise RefusalError("its DeepSpeed engine has no optimizer")
        if getattr(self._engine, "pipeline_parallelism", False):
            raise RefusalError("it is a pipeline")

    def why_no_rule(self) -> str:
        """Say why some gradient would bypass a rule and be averaged; empty if none would."""
        engine = self._engine
        if missing := self._missing_parts():
            return moved_parts(f"DeepSpeed {sys.modules['deepspeed'].__version__}", missing)
        is_compiled = getattr(engine, "is_deepcompile_enabled", bool)()
        reasons = {
            "it has experts, which other ranks reduce": engine.has_moe_layers,
            "it has tensor or sequence parallelism": self.splits_forward,
            "DeepCompile reduces inside its graphs": is_compiled,
            "its optimizer reduces by itself": not engine.enable_backward_allreduce,
            f"{self._kind} reduces in a way that we don't know": (
                getattr(engine, "zenflow", False)
                or (self.stage and self._kind not in _OPTIMIZER_PARTS)
            ),
        }
        return next((reason for reason, applies in reasons.items() if applies), "")

    def _missing_parts(self) -> list[str]:
        optimizer = self._optimizer
        wanted = [(self._engine, _ENGINE_PARTS), (optimizer, _OPTIMIZER_PARTS.get(self._kind, ()))]
        has_one_bucket = hasattr(optimizer, "params_in_ipg_bucket")
        if self._kind.startswith("DeepSpeedZero") and not has_one_bucket:
            wanted.append((optimizer, ("ipg_buckets",)))
            buckets = getattr(optimizer, "ipg_buckets", {}).values()
            wanted += [(b, ("params", "grads") if self.stage < 3 else ("params",)) for b in buckets]
        return [name for owner, names in wanted for name in names if not hasattr(owner, name)]

    @property
    def splits_forward(self) -> bool:
        sizes = ("mp_world_size", "sequence_parallel_size")
        return any(getattr(self._engine, size, 1) > 1 for size in sizes)

    def why_never_whole(self) -> str:
        """Say why no rank ever holds its whole gradient; empty if each does."""
        if self.stage > 1:
            return f"ZeRO {self.stage} reduces each part of it during backward, and frees that"
        if getattr(self._optimizer, "overlap_comm", False):
            return "overlap_comm reduces each part of it during backward"
        return ""

    @property
    def keeps_own_weights(self) -> bool:
        """Whether the optimizer steps on DeepSpeed's flat or wider copies."""
        return self._optimizer is not getattr(self._engine, "basic_optimizer", None)

    @property
    def scaler(self) -> GradScaler | None:
        own = getattr(self._optimizer, "torch_autocast_gradscaler", None)
        return own or getattr(self._engine, "torch_autocast_z0_gradscaler", None)

    @property
    def loss_scale(self) -> Callable[[], float] | None:
        def current() -> float:
            owner = getattr(self._optimizer, "loss_scale_config", self._optimizer)
            return getattr(owner, "cur_scale", 1.0)

        return current if self._engine.fp16_enabled() else None

    def values_of(self, parameter: Tensor) -> Tensor:
        """Return this rank's values of a parameter, which under ZeRO 3 are a shard."""
        values: Tensor = getattr(parameter, "ds_tensor", parameter)
        return values

    def before_whole(self, undo: ExitStack, action: Callable[[Pairs], None]) -> None:
        """Run `action` when the gradient has been accumulated, and none of it reduced."""

        before = _preceded_by(lambda: action(self._whole_gradient()))
        if self._kind == "DeepSpeedZeroOptimizer":
            wrap(undo, self._optimizer, "reduce_gradients", before)
        else:
            wrap(undo, self._engine, "buffered_allreduce_fallback", before)

    def before_each_bucket(
        self, undo: ExitStack, begin: Callable[[], None], action: Callable[[Pairs], None]
    ) -> None:
        """Before each bucket is reduced, run `begin`, then `action` on the reducing stream."""

        def before(stock: Callable[..., None], *args: Any, **kwargs: Any) -> None:
            given = (*args, *kwargs.values())
            for bucket in self._buckets(next((v for v in given if type(v) is torch.dtype), None)):
                if bucket.params:
                    begin()
                    with self._on_reduction_stream(getattr(bucket, "copy_streams", ())):
                        action(self._pairs_in(bucket))
            stock(*args, **kwargs)

        method = _ZERO3_REDUCE if self.stage == 3 else "reduce_ipg_grads"
        wrap(undo, self._optimizer, method, before)

    def after_reduction(self, undo: ExitStack, action: Callable[[], None]) -> None:
        """Run `action` after each backward, and before each step, which may itself reduce."""

        def wait_then_act() -> None:
            if (stream := self._reduction_stream()) is not None:
                torch.get_device_module(self.device).current_stream(self.device).wait_stream(stream)
            action()

        def after(stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            returned = stock(*args, **kwargs)
            wait_then_act()
            return returned

        has_epilogue = hasattr(self._engine, "_backward_epilogue")  # early 0.16 has none
        wrap(undo, self._engine, "_backward_epilogue" if has_epilogue else "backward", after)
        self.before_steps(undo, wait_then_act)

    def before_steps(self, undo: ExitStack, action: Callable[[], None]) -> None:
        """Run `action` before each optimizer step, even one that an overflow will skip."""
        engine = self._engine
        if hasattr(engine, "_take_model_step"):
            wrap(undo, engine, "_take_model_step", _preceded_by(action))
        else:  # an unknown version, by its public parts alone
            is_due = engine.is_gradient_accumulation_boundary
            wrap(undo, engine, "step", _preceded_by(lambda: action() if is_due() else None))

    @contextmanager
    def without_reduction(self) -> Iterator[None]:
        """Turn off the hooks that older versions put on autograd's nodes, for a replay."""
        with ExitStack() as undo:
            if hasattr(self._optimizer, hook := "reduce_ready_partitions_and_remove_grads"):
                wrap(undo, self._optimizer, hook, lambda *_: None)
            yield

    def _buckets(self, dtype: torch.dtype | None) -> list[Any]:
        """Return the buckets about to be reduced. Older versions have one for all dtypes."""
        optimizer = self._optimizer
        if hasattr(optimizer, "ipg_buckets"):
            dtypes = [dtype] if dtype else sorted(optimizer.ipg_buckets, key=str)
            return [optimizer.ipg_buckets[each] for each in dtypes]
        gradients = getattr(optimizer, "grads_in_ipg_bucket", None)
        return [SimpleNamespace(params=optimizer.params_in_ipg_bucket, grads=gradients)]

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
        parameters = [  # which older versions list in place of their indices
            each if isinstance(each, Tensor) else groups[group][each]
            for group, each, _ in bucket.params
        ]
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
