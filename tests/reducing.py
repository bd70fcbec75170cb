"""Ways for a script to reduce its gradients, none of which knows of dist-medoid."""

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.fsdp.wrap import ModuleWrapPolicy
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel


def average(gradient):
    dist.all_reduce(gradient.div_(dist.get_world_size()))


class ByHand:
    device = "cpu"

    def __init__(self):
        torch.manual_seed(0)
        self.net = self.build().to(self.device)
        self.model = self.wrap(self.net)
        self.optimizers = self.optimize(list(self.model.parameters()))
        self.steps = 0

    def build(self):
        return nn.Sequential(nn.Linear(16, 32), nn.ReLU(), nn.Dropout(0.1), nn.Linear(32, 4))

    def wrap(self, net):
        return net

    def optimize(self, weights):
        return [torch.optim.SGD(weights, 0.1)]

    def loss(self, x, y):
        return (self.model(x) - y).square().mean()

    def backward(self, x, y):
        self.loss(x, y).backward()

    def reduce(self):
        for weight in self.net.parameters():
            average(weight.grad)

    def update(self):
        for optimizer in self.optimizers:
            optimizer.step()

    def run(self, steps, spike_at=0):
        """Rank 1's row 5 is wild at that step."""
        rank = dist.get_rank() if dist.is_initialized() else 0
        for _ in range(steps):
            self.steps += 1
            torch.manual_seed(100 * self.steps + rank)
            y = (x := torch.randn(32, 16))[:, :4].clone()
            x[5] *= 1000 if (self.steps, rank) == (spike_at, 1) else 1
            self.model.zero_grad()
            self.backward(*(t.to(self.device, non_blocking=True) for t in (x, y)))
            self.reduce()
            self.update()
        return self

    @torch.no_grad()
    def result(self):
        """The bits of its outputs and of the generator, and its error."""
        draw, x = (
            torch.rand(1).item(),
            torch.randn(64, 16, generator=torch.Generator().manual_seed(0)),
        )
        outputs = self.model.eval()(x.to(self.device)).cpu()
        self.model.train()
        return (outputs.tolist(), draw), float((outputs - x[:, :4]).square().mean())


class Wrapped(ByHand):
    def reduce(self):
        pass


class InTheOptimizer(Wrapped):
    def optimize(self, weights):
        class Reducing(torch.optim.Optimizer):
            @torch.no_grad()
            def step(self):
                for weight in self.param_groups[0]["params"]:
                    average(weight.grad)
                    weight -= 0.1 * weight.grad

        return [Reducing(weights[:2], {}), Reducing(weights[2:], {})]


class InHooks(Wrapped):
    def wrap(self, net):
        for weight in net.parameters():
            weight.register_post_accumulate_grad_hook(lambda weight: average(weight.grad))
        return net


class UnevenParts(ByHand):
    """Each rank runs another number of backwards in a step."""

    def backward(self, x, y):
        parts = 1 + dist.get_rank() % 2
        for some in zip(x.chunk(parts), y.chunk(parts), strict=True):
            (self.loss(*some) / parts).backward()


class Scaled(ByHand):
    """Its first steps overflow, and never reach the optimizer."""

    def wrap(self, net):
        self.scaler = torch.amp.GradScaler("cpu", 2.0**24, backoff_factor=2**-8)
        return net

    def backward(self, x, y):
        with torch.autocast("cpu", torch.float16):
            loss = self.loss(x, y)
        self.scaler.scale(loss).backward()

    def update(self):
        self.scaler.step(*self.optimizers)
        self.scaler.update()


class Ddp(Wrapped):
    def wrap(self, net):
        return DistributedDataParallel(net)


class ScaledDdp(Wrapped, Scaled):
    def wrap(self, net):
        return super().wrap(DistributedDataParallel(net))


class CompiledDdp(Ddp):
    def wrap(self, net):
        return torch.compile(super().wrap(net), backend="aot_eager")


class DdpWithItsOwnHook(Ddp):
    def wrap(self, net):
        (model := super().wrap(net)).register_comm_hook(None, fp16_compress_hook)
        return model


class DdpWithShardedState(DdpWithItsOwnHook):
    def optimize(self, weights):
        return [ZeroRedundancyOptimizer(weights, torch.optim.SGD, lr=0.1)]


class Fsdp(Wrapped):
    def wrap(self, net):
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
        for unit in self.units(net):
            fully_shard(unit, mesh=mesh)
        return net

    def units(self, net):
        return net[0], net[3], net


class FsdpWithNoRoot(Fsdp):
    def units(self, net):
        return net[0], net[3]


class FsdpOnTwoMeshes(Wrapped):
    """As experts are. It takes 4 ranks."""

    def wrap(self, net):
        fully_shard(net[0], mesh=init_device_mesh("cpu", (2, 2), mesh_dim_names=("r", "s")))
        return fully_shard(net, mesh=init_device_mesh("cpu", (4,)))


class TensorParallel(Wrapped):
    def wrap(self, net):
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
        return parallelize_module(net, mesh, {"0": ColwiseParallel(), "3": RowwiseParallel()})

    def loss(self, x, y):
        for same in (x, y):
            dist.broadcast(same, 0)
        return super().loss(x, y)


class Fsdp1(Wrapped):
    use_orig_params = False

    def wrap(self, net):
        return FullyShardedDataParallel(
            net,
            auto_wrap_policy=ModuleWrapPolicy([nn.Linear]),
            device_id=torch.device("cpu"),
            use_orig_params=self.use_orig_params,
        )


class Fsdp1WithItsParameters(Fsdp1):
    use_orig_params = True
