"""Every use of FSDP2's private parts. `Sharding` refuses a torch in which any has moved."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..._compat import why_no_fsdp_rule
from ..._model.hooks import wrap
from ..refusals import RefusalError, moved_parts

_STATE_PARTS = ("_root_post_backward_final_callback", "_state_ctx", "_comm_ctx", "_is_root")
_CONTEXT_PARTS = ("all_states", "post_backward_final_callback_queued", "iter_forward_root")
_GROUP_PARTS = (
    "post_backward", "fsdp_params", "mesh_info", "device", "reduce_grads", "mp_policy",
    "_reduce_scatter_comm", "gradient_divide_factor", "force_sum_reduction_for_comms",
    "unshard", "wait_for_unshard",
)  # fmt: skip
_PARAMETER_PARTS = (
    "sharded_param", "sharded_size", "padded_sharded_param_size", "to_sharded_dtensor",
    "offload_to_cpu", "_module_info", "all_gather_outputs",
)  # fmt: skip


@dataclass(frozen=True)
class Shard:
    """This rank's part of one parameter."""

    _parameter: Any

    @property
    def parameter(self) -> Any:
        """The sharded DTensor. FSDP may swap it, as when a model leaves the meta device."""
        return self._parameter.sharded_param

    @property
    def whole(self) -> Tensor | None:
        """The unsharded parameter, which autograd gives the gradient to; None before a forward."""
        return getattr(self._parameter, "_unsharded_param", None)

    @property
    def gathered(self) -> list[Tensor]:
        """The buffers that FSDP all-gathers this parameter into."""
        return list(self._parameter.all_gather_outputs)

    def name_among(self, modules: Mapping[nn.Module, str]) -> str:
        place = self._parameter._module_info
        return f"{modules.get(place.module, '')}.{place.param_name}".lstrip(".")

    @property
    def padded_size(self) -> int:
        return int(self._parameter.padded_sharded_param_size.numel())

    @property
    def gradient(self) -> Tensor | None:
        gradient = self.parameter.grad
        return None if gradient is None else gradient._local_tensor

    @property
    def has_step_in_backward(self) -> bool:
        return bool(self.parameter._post_accumulate_grad_hooks)

    def as_sharded(self, padded: Tensor) -> Tensor:
        """A view of this rank's values as a DTensor that is laid out like the parameter."""
        sharded: Tensor = self._parameter.to_sharded_dtensor(self._unpadded(padded))
        return sharded

    def add_to_gradient(self, padded: Tensor) -> None:
        """Add to `.grad` itself, which may be a cast or a sum of the reduce-scatter's output."""
        values = self._unpadded(padded)
        values = values.cpu() if self._parameter.offload_to_cpu else values
        if (gradient := self.gradient) is None:  # HSDP with its all-reduce put off
            self.parameter.grad = self._parameter.to_sharded_dtensor(values)
        else:
            gradient += values

    def _unpadded(self, padded: Tensor) -> Tensor:
        size = self._parameter.sharded_size
        return padded[: size.numel()].view(size)


class Unit:
    """The parameters that FSDP reduces together."""

    def __init__(self, name: str, module: Any, group: Any) -> None:
        self.name, self._module, self._group = name or "the root", module, group
        self.shards = [Shard(parameter) for parameter in group.fsdp_params]
        self.device: torch.device = group.device
        mesh = group.mesh_info
        self.shard_group: dist.ProcessGroup | None = getattr(mesh, "shard_process_group", None)
        self.replica_group: dist.ProcessGroup | None = getattr(
            mesh, "replicate_process_group", None
        )
        self.ranks: list[int] = sorted(mesh.mesh.mesh.flatten().tolist())  # all that it averages

    @property
    def dtypes(self) -> set[torch.dtype]:
        """The dtypes that the gradients have, while they are reduced and afterward."""
        policy = self._group.mp_policy
        own = {s.parameter.dtype for s in self.shards if s.parameter.is_floating_point()}
        return (own | {policy.reduce_dtype or policy.param_dtype}) - {None}

    @property
    def reduce_scatter(self) -> Any:
        return self._group._reduce_scatter_comm

    @reduce_scatter.setter
    def reduce_scatter(self, comm: Any) -> None:
        self._module.set_custom_reduce_scatter(comm)

    def pending(self) -> list[int]:
        """The shards that FSDP is about to reduce, in the order in which they will lie."""
        if not self._group.reduce_grads:
            return []
        with_unused = getattr(self._group, "reduce_scatter_unused_params", False)
        return [
            index
            for index, parameter in enumerate(self._group.fsdp_params)
            if hasattr(parameter, "_unsharded_param")
            and (
                parameter.unsharded_accumulated_grad is not None
                or parameter.unsharded_param.grad is not None
                or (with_unused and parameter.unsharded_param.requires_grad)
            )
        ]

    def divisors(self, dtype: torch.dtype) -> tuple[float, float]:
        """What FSDP has divided a reduce-scatter's input by, and what it divides the sum by."""
        group = self._group
        in_all = group.gradient_divide_factor
        early, *_ = _collectives()._get_gradient_divide_factors(
            self.shard_group,
            self.replica_group,
            dtype,
            self.device.type,
            in_all,
            group.force_sum_reduction_for_comms,
        )
        return early or 1, in_all or len(self.ranks)

    def around_reduction(
        self, undo: ExitStack, wrapper: Callable[[Callable[[], None]], None]
    ) -> None:
        wrap(undo, self._group, "post_backward", lambda stock, *_: wrapper(stock))


class Sharding:
    """The FSDP modules in a model."""

    def __init__(self, model: nn.Module) -> None:
        from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel

        if any(isinstance(module, FullyShardedDataParallel) for module in model.modules()):
            raise TypeError("FSDP1 (FullyShardedDataParallel) can only be watched: use fully_shard")
        named = [(n, m) for n, m in model.named_modules() if isinstance(m, FSDPModule)]
        if reason := why_no_fsdp_rule():
            raise RefusalError(reason)
        _require(FSDPModule, "_get_fsdp_state", "set_custom_reduce_scatter")
        _require(_collectives(), "_get_gradient_divide_factors")
        self._states: dict[Any, None] = {}
        self.units: list[Unit] = []
        for name, module in named:
            if (state := module._get_fsdp_state()) in self._states:  # sharded as a list
                continue
            self._states[state] = None
            _require(state, *_STATE_PARTS)
            _require(state._state_ctx, *_CONTEXT_PARTS)
            groups = _groups_of(state)
            if len(groups) > 1:
                raise RefusalError(
                    f"the parameters of {name or 'the root'} lie on several meshes, as experts "
                    "do, and FSDP takes no hook for those"
                )
            for group in groups:
                _require(group, *_GROUP_PARTS)
                for parameter in group.fsdp_params:
                    _require(parameter, *_PARAMETER_PARTS)
                self.units.append(Unit(name, module, group))

    def is_whole(self) -> bool:
        """Whether FSDP runs no module along with ours that was sharded after they were found."""
        contexts = {state._state_ctx for state in self._states}
        return all(state in self._states for context in contexts for state in context.all_states)

    def after_backward(self, undo: ExitStack, action: Callable[[], None]) -> None:
        """Run `action` after FSDP's final callback, which reduces the root.

        The callback is wrapped, and ours is not queued, since pipelines call it directly.
        """

        def callback(stock: Callable[[], None]) -> None:
            stock()
            # A model with several roots has a callback for each.
            if not any(s._state_ctx.post_backward_final_callback_queued for s in self._states):
                action()

        for state in self._states:
            wrap(undo, state, "_root_post_backward_final_callback", callback)

    @contextmanager
    def without_reduction(self) -> Iterator[None]:
        """Run forwards and backwards that reduce nothing, and reset FSDP if one raises."""
        with ExitStack() as stack:
            for group in (unit._group for unit in self.units):
                stack.callback(setattr, group, "reduce_grads", group.reduce_grads)
                group.reduce_grads = False
            try:
                yield
            except BaseException:
                for state in self._states:
                    if state._is_root:
                        state._state_ctx.iter_forward_root = None
                        state._root_post_backward_final_callback()
                raise

    def around_gathers(
        self, undo: ExitStack, context: Callable[[], AbstractContextManager[object]]
    ) -> None:
        """Enter `context` around each all-gather, where a rank waits for the others."""

        def within(stock: Callable[..., None], *args: Any, **kwargs: Any) -> None:
            with context():
                stock(*args, **kwargs)

        for group in (unit._group for unit in self.units):
            for name in ("unshard", "wait_for_unshard"):
                wrap(undo, group, name, within)

    def wait_for_reductions(self) -> None:
        """Wait for FSDP's streams, as it does itself only in the backward marked as last."""
        device = self.units[0].device
        current = torch.get_device_module(device).current_stream(device)
        for context in {state._comm_ctx for state in self._states}:
            for name in ("reduce_scatter_stream", "all_reduce_stream"):
                if hasattr(context, name):  # not before its first forward
                    current.wait_stream(getattr(context, name))
        for unit in self.units:
            for shard in unit.shards:
                if (copied := getattr(shard._parameter, "grad_offload_event", None)) is not None:
                    copied.synchronize()


def gradient_leaves(model: nn.Module) -> dict[str, Tensor]:
    """Return the tensors that get gradients, under either FSDP or none. FSDP2's need a forward."""
    leaves: dict[str, Tensor] = dict(model.named_parameters())
    names = {module: name for name, module in model.named_modules()}
    for module, name in names.items():
        if hasattr(type(module), "_get_fsdp_state"):
            for group in _groups_of(module._get_fsdp_state()):
                for shard in map(Shard, group.fsdp_params):
                    whole = shard.parameter if shard.whole is None else shard.whole
                    leaves[shard.name_among(names)] = whole
        elif (flat := getattr(vars(module).get("_handle"), "flat_param", None)) is not None:
            views = {flat, *(flat._params or ())}
            leaves = {key: leaf for key, leaf in leaves.items() if leaf not in views}
            leaves[f"{name}.flat_param".lstrip(".")] = flat
    return {name.replace("_fsdp_wrapped_module.", ""): leaf for name, leaf in leaves.items()}


def _require(owner: object, *names: str) -> None:
    if missing := [name for name in names if not hasattr(owner, name)]:
        raise RefusalError(moved_parts(f"FSDP of torch {torch.__version__}", missing))


def _groups_of(state: Any) -> list[Any]:
    if hasattr(state, "_fsdp_param_groups"):  # torch 2.9 has one group a state
        return list(state._fsdp_param_groups)
    _require(state, "_fsdp_param_group")
    return [] if state._fsdp_param_group is None else [state._fsdp_param_group]


def _collectives() -> Any:
    return sys.modules.get("torch.distributed.fsdp._fully_shard._fsdp_collectives")
