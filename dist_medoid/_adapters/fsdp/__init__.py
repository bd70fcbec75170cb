"""The adapter for FSDP2 and HSDP: a custom reduce-scatter on each unit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import is_in_backward
from ..._config import Config
from ..._exchanges.base import Layout
from ..._kernels.arithmetic import scale_
from ..._model.hooks import Hook
from ..._model.info import ModelInfo
from ..._reducers.agreement import SignAgreement
from ..._reducers.buffers import Buffers
from ..._reducers.stepper import Stepper
from ..._rules import GradientRule
from ..._rules.centered import CenteredClipping
from ..._rules.guard import Guard
from ..accumulation import LastResult
from ..assembly import agree
from ..refusals import RefusalError, check_chunks, sharded_roots
from .internals import Sharding, Unit
from .reducers import (
    ReduceScatterCall,
    ShardedGuardReducer,
    ShardedMeanReducer,
    ShardedReducer,
    ShardedRuleReducer,
    ShardedSketchReducer,
)
from .topology import Topology, check_units


def check_fsdp(model: nn.Module) -> None:
    check_units(Sharding(model).units)


def open_fsdp(model: nn.Module, config_for: Callable[[int], Config]) -> Stepper:
    """`config_for` gives the options for a number of data-parallel ranks."""
    sharding = Sharding(model)
    check_units(units := sharding.units)
    topology = Topology(units)
    wire, config = topology.wire, config_for(topology.wire.size)

    def check_model() -> None:
        if any(isinstance(unit.reduce_scatter, _ReduceScatter) for unit in units):
            raise RefusalError("it is attached already")
        if not topology.is_aligned:
            raise RefusalError("its mesh orders the data-parallel ranks in several ways")
        if isinstance(config.resolved_rule, GradientRule):
            raise RefusalError("a GradientRule needs whole gradients, which FSDP2 never holds")
        check_chunks(config.chunks, wire.size)

    homes = agree(topology.group, config, wire.device, check_model, home=topology.home)
    shards = [(shard, topology.copies_of(shard)) for unit in units for shard in unit.shards]
    layout = Layout(wire.size, config.chunks)
    sizes = [shard.padded_size for shard, _ in shards]
    frozen = {index for index, (shard, _) in enumerate(shards) if not shard.parameter.requires_grad}
    agreement = SignAgreement(wire, layout, sizes, frozen=frozen, partners=topology.partners)
    reducer = _reducer_for(config, agreement)
    modules = {module: name for name, module in model.named_modules()}
    named = {shard.name_among(modules): shard for shard, _ in shards}
    model_info = ModelInfo(
        model,
        sharded_roots(model),
        names=[shard.name_among(modules) for shard, _ in shards],
        weights=lambda: {name: shard.parameter for name, shard in named.items()},
        find_leaves=lambda _: {name: s.whole for name, s in named.items() if s.whole is not None},
        replicas=topology.replica_wire,
        shard=topology.shard,
        partners=topology.partners,
        hidden={"replays": "tensor parallelism splits the model's forward"}
        if topology.partners
        else {},
        without_reduction=sharding.without_reduction,
        scratch=lambda: (tensor for shard in named.values() for tensor in shard.gathered),
    )
    dtypes = {dtype for unit in units for dtype in unit.dtypes}
    stepper = Stepper(config, model_info, homes, reducer, dtypes)
    reducer.bind(topology, shards)
    _FsdpAdapter(model_info, sharding, stepper, reducer)
    return stepper


def _reducer_for(config: Config, agreement: SignAgreement) -> ShardedReducer:
    rule = config.resolved_rule
    if rule is None:
        return ShardedMeanReducer(agreement.wire, agreement.layout)
    if isinstance(rule, Guard):
        return ShardedGuardReducer(rule, agreement, watch_only=config.watch_only)
    if isinstance(rule, CenteredClipping):
        from .centering import ShardedCenteredReducer  # DTensor is slow to import

        return ShardedCenteredReducer(rule, agreement, watch_only=False)
    kind = ShardedSketchReducer if config.exchange == "sketch" else ShardedRuleReducer
    return kind(rule, agreement, watch_only=config.watch_only)


class _FsdpAdapter:
    """Turns FSDP's reductions into steps. A backward that reduces nothing is no step."""

    def __init__(
        self, model: ModelInfo, sharding: Sharding, stepper: Stepper, reducer: ShardedReducer
    ) -> None:
        self._sharding, self._stepper, self._reducer = sharding, stepper, reducer
        self._in_step = False
        self._result = LastResult(lambda: (shard.parameter for shard, _ in reducer.shards))
        # FSDP syncs no buffers, so it is as under a DDP that was told not to.
        stepper.buffers = Buffers(model.module, stepper.wire.device, norms_only=True)

        first, undo = 0, stepper.monitor.undo
        for index, unit in enumerate(sharding.units):
            undo.callback(setattr, unit, "reduce_scatter", unit.reduce_scatter)
            unit.reduce_scatter = hook = _ReduceScatter(unit.reduce_scatter)
            unit.around_reduction(undo, partial(self._reduce, index, first, unit, hook))
            first += len(unit.shards)
        sharding.after_backward(undo, self._after_backward)
        sharding.around_gathers(undo, stepper.monitor.timer.paused)
        stepper.monitor.calls.hook(model.entries)
        for root in model.entries:
            root.register_forward_pre_hook(Hook(self._before_forward))

    def _before_forward(self, *_: object) -> None:
        if is_in_backward():
            return  # activation checkpointing's second forward
        if self._in_step:  # an error cut the last one short
            self._in_step = False
            self._sharding.wait_for_reductions()
        if not self._sharding.is_whole():
            raise RuntimeError(
                "a module was sharded after dist_medoid.attach, or lies outside the model that "
                "was attached, and would be averaged. Attach last, and to the root."
            )
        self._stepper.before_forward()

    def _reduce(
        self, index: int, first: int, unit: Unit, hook: "_ReduceScatter", stock: Callable[[], None]
    ) -> None:
        if not (pending := unit.pending()):
            stock()
            return
        if unit.reduce_scatter is not hook:
            raise RuntimeError(
                f"the reduce-scatter of {unit.name} was replaced after dist_medoid.attach, so it "
                "would be averaged. Attach last."
            )
        members = tuple(first + member for member in pending)
        shards, copies = zip(*(self._reducer.shards[member] for member in members), strict=True)
        comes_late = isinstance(self._reducer, ShardedRuleReducer) and self._stepper.protects
        if (comes_late or self._stepper.config.clip) and any(
            s.has_step_in_backward for s in shards
        ):
            raise RuntimeError(
                "an optimizer that steps during backward would miss the result, which clip and the "
                "exact rules give only at the end. Use a guard or exchange='sketch', with no clip."
            )
        if not self._in_step:
            self._begin()

        def reduce(output: Tensor, flat: Tensor, run_stock: Callable[[], None]) -> None:
            if len(output) != sum(shard.padded_size for shard in shards):
                raise RuntimeError(f"FSDP has laid out {unit.name} in a way that we don't know")
            rows, divisors = flat.view(-1, len(output)), unit.divisors(flat.dtype)
            self._reducer.reduce(
                ReduceScatterCall(
                    index, members, shards, copies, rows, output, *divisors, run_stock
                )
            )

        hook.waiting = reduce
        stock()
        if hook.waiting is not None:
            raise RuntimeError(f"FSDP reduced {unit.name} without our hook, so it was averaged")

    @torch.no_grad()
    def _begin(self) -> None:
        # Under accumulation with gradient sync, each backward clips the sum so far, and the next
        # undoes that.
        factor = self._stepper.clip_factor
        if factor is not None and self._result.is_untouched():
            scale_(self._reducer.gradients(), 1 / factor)
        self._stepper.begin()
        self._in_step = True

    def _after_backward(self) -> None:
        if not self._in_step:
            return
        self._in_step = False
        self._sharding.wait_for_reductions()
        self._stepper.finish()
        self._result.note()
        self._stepper.report()


class _ReduceScatter:
    """FSDP's `ReduceScatter` interface, around the one that the unit had."""

    def __init__(self, stock: Any) -> None:
        self._stock = stock
        self.waiting: Callable[[Tensor, Tensor, Callable[[], None]], None] | None = None

    def allocate(self, size: Sequence[int], **options: Any) -> Any:
        return self._stock.allocate(size, **options)

    @torch.no_grad()
    def __call__(self, output_tensor: Tensor, input_tensor: Tensor, **options: Any) -> None:
        reduce, self.waiting = self.waiting, None
        if reduce is None:
            raise RuntimeError("FSDP asked for a reduce-scatter at a moment that we don't know")
        tensors = {"output_tensor": output_tensor, "input_tensor": input_tensor}
        reduce(output_tensor, input_tensor, partial(self._stock, **tensors, **options))
