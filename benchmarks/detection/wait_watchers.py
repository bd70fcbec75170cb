"""For waits.py: a job that sleeps in place of computing, and each library behind one interface.

The peers' checks for hangs run unchanged. For the others, `torch.cuda.synchronize` does nothing,
and what needs CUDA's events or its profiler is left out: NVIDIA's timing of kernels, and
lm-resiliency's split of a slow rank's time. The latter's check of the embedding is off, since it
finds none in our model, and its check of loaders, which starts at 5 s, is not used.
"""

import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import Mock

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid._monitor.detectors import stalls
from dist_medoid._monitor.stall_reports import StallReports
from dist_medoid._stalls import sample

PATIENCE, INTERVAL, LAYERS, WIDTH = 4, 10, 2, 16
SECTIONS = {"data": 0.01, "forward": 0.02, "backward": 0.04}  # seconds, and the last two a layer


class Pace:
    """How long this rank takes over each part of a step."""

    def __init__(self) -> None:
        self.factors: dict[str, float] = {}
        self.hangs: dict[str, Callable[[], object]] = {}  # each strikes once

    def spend(self, section: str) -> None:
        self.hangs.pop(section, int)()
        time.sleep(SECTIONS[section] * self.factors.get(section, 1))


class Block(nn.Module):
    def __init__(self, pace: Pace) -> None:
        super().__init__()
        self.linear, self._spend = nn.Linear(WIDTH, WIDTH), pace.spend

    def forward(self, inputs: Tensor) -> Tensor:
        self._spend("forward")
        outputs: Tensor = self.linear(inputs).tanh()
        if outputs.requires_grad:
            outputs.register_hook(lambda _: self._spend("backward"))
        return outputs


class Model(nn.Module):
    def __init__(self, pace: Pace) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Block(pace) for _ in range(LAYERS))

    def forward(self, inputs: Tensor) -> Tensor:
        for layer in self.layers:
            inputs = layer(inputs)
        return inputs


class Watcher:
    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        self._named: list[int] = []

    def named(self) -> list[int]:
        """The ranks in this rank's reports so far."""
        return self._named

    def section(self, name: str) -> AbstractContextManager[object]:
        return nullcontext()

    def after_step(self) -> None:
        pass

    def close(self) -> None:
        pass


class Ours(Watcher):
    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer, kind: str) -> None:
        sample.LEAST_SECONDS = PATIENCE
        stalls._Process.reports = StallReports()  # or this trial would be taken for the last one
        self._handle, self._kind = dist_medoid.attach(model, "guard", on_suspect="ignore"), kind

    def named(self) -> list[int]:
        everyone = range(dist.get_world_size())
        found = (i.rank for i in self._handle.incidents if i.kind == self._kind)
        return [rank for one in found for rank in (everyone if one is None else [one])]

    def close(self) -> None:
        self._handle.close()


class LmResiliency(Watcher):
    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer, hangs: bool) -> None:
        from lm_resiliency import ReplayHarnessConfig, enable_resiliency
        from lm_resiliency.detection.layer_replay import LayerReplayDetector
        from lm_resiliency.detection.replay_harness import ModelReplayHarness
        from lm_resiliency.detection.reports import replay_fault_reports

        def note(report: dict[str, Any]) -> None:
            self._named.extend(report["failed_ranks"])

        def note_replay(result: object) -> None:
            for report in [] if hangs else replay_fault_reports(result):
                note(report)

        super().__init__(model, optimizer)
        idle_cuda()
        # Once a rank is named, this splits its time by CUDA's events.
        LayerReplayDetector._instrumented_replay = lambda *_: (1.0, 0.0, [])
        if not hangs:
            ModelReplayHarness._start_oob_hang_detection = lambda *_: None  # a process a rank
        self._folder = tempfile.TemporaryDirectory()
        dist.broadcast_object_list(folder := [self._folder.name])
        replay = ReplayHarnessConfig(
            hang_stall_threshold_s=PATIENCE,
            hang_state_dir=folder[0],
            embedding_check_interval=0,  # the model has neither
            output_check_interval=0,
        )
        self._session = enable_resiliency(
            model, optimizer, interval=INTERVAL, enable_checkpoint=False, replay=replay,
            fault_callback=note_replay, oob_fault_callback=note, device=torch.device("cpu"),
            group=dist.group.WORLD, nccl_group=dist.group.WORLD,
        )  # fmt: skip

    def close(self) -> None:
        self._session.close()
        dist.barrier()
        self._folder.cleanup()


class NvidiaTimeOuts(Watcher):
    """A rank counts as named if its monitor sends the signal that would have killed it."""

    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        from nvidia_resiliency_ext.fault_tolerance import RankMonitorClient

        super().__init__(model, optimizer)
        signal.signal(signal.SIGUSR1, lambda *_: self._named.append(dist.get_rank()))
        self._client = RankMonitorClient()
        self._client.init_workload_monitoring()

    @contextmanager
    def section(self, name: str) -> Iterator[None]:
        self._client.start_section(name)
        yield
        self._client.end_section(name)

    def close(self) -> None:
        self._client.shutdown_workload_monitoring()


class NvidiaStragglers(Watcher):
    """Its scores of sections. Those of GPU kernels, which are its main ones, need a GPU."""

    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        from nvidia_resiliency_ext.straggler import Detector, straggler

        super().__init__(model, optimizer)
        idle_cuda()
        straggler.CuptiManager = lambda **_: Mock(get_results=dict)  # CUPTI needs a driver
        self._detector, self._steps = Detector, 0
        Detector.initialize(scores_to_compute=["relative_perf_scores"])

    def section(self, name: str) -> Any:
        return self._detector.detection_section(name, profile_cuda=False)

    def after_step(self) -> None:
        self._steps += 1
        if self._steps % INTERVAL == 0 and (report := self._detector.generate_report()):
            for found in report.identify_stragglers()["straggler_sections_relative"].values():
                self._named.extend(straggler.rank for straggler in found)

    def close(self) -> None:
        self._detector.shutdown()


def idle_cuda() -> None:
    """Both peers wait for CUDA before they read a clock."""
    vars(torch.cuda)["synchronize"] = lambda _device=None: None


Start = Callable[[nn.Module, torch.optim.Optimizer], Watcher]
FOR_HANGS: dict[str, Start] = {
    "dist-medoid": partial(Ours, kind="stalled"),
    "lm-resiliency": partial(LmResiliency, hangs=True),
    "NVIDIA": NvidiaTimeOuts,
}
FOR_SLOW_RANKS: dict[str, Start] = {
    "dist-medoid": partial(Ours, kind="slow"),
    "lm-resiliency": partial(LmResiliency, hangs=False),
    "NVIDIA": NvidiaStragglers,
}


class Job:
    def __init__(self, start: Start) -> None:
        self.pace = Pace()
        self._model = DistributedDataParallel(Model(self.pace))
        self._optimizer = torch.optim.Adam(self._model.parameters(), 1e-3)
        self.watcher = start(self._model, self._optimizer)

    def train(self, steps: int) -> None:
        for _ in range(steps):
            with self.watcher.section("data"):
                self.pace.spend("data")
            self._optimizer.zero_grad()
            with self.watcher.section("forward"):
                loss = self._model(torch.randn(8, WIDTH)).square().mean()
            with self.watcher.section("backward"):
                loss.backward()
            self._optimizer.step()
            self.watcher.after_step()
