"""One run, from its settings to its summary. Every rank calls `train`."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import torch

from ..._step.health import SuspectRankError
from ..data import Dataset, load_data
from ..errors import StoppedError, UserError
from ..files import exclusive
from . import checkpoints
from .folder import Row, RunFolder, resolve
from .learner import Learner
from .progress import Progress
from .ranks import Ranks, choose_device
from .recorder import Recorder, describe_health
from .settings import Settings
from .signals import StopRequest
from .tracking import Tracker

log = logging.getLogger(__name__)
_DOWNLOAD_SECONDS = 2 * 3600  # one node may still be downloading when the others are ready
_MOST_SKIPS_IN_A_ROW = 100


def check_before_launch(runs: Sequence[Settings], ranks: int) -> None:
    """Fail in the launcher, once, for what would fail in every rank. Also fills the cache."""
    load = cache(load_data)
    for settings in runs:
        settings.check(ranks)
        data = _load_data(settings, load)
        RunFolder(settings.folder).check_resumable(settings, data.sha256)


def _load_data(settings: Settings, load: Callable[..., Dataset] = load_data) -> Dataset:
    data = load(settings.data, settings.data_mirror, settings.image_size)
    if settings.batch_size > len(data.train_labels):
        raise UserError(
            f"batch_size {settings.batch_size} is more than the {len(data.train_labels)} "
            f"training samples in {settings.data}"
        )
    return data


def train(settings: Settings, stop: StopRequest | None = None) -> None:
    """Run or resume. Raises `StoppedError` if a signal cuts the run short."""
    ranks = Ranks.from_environment()
    device, data = torch.device("cpu"), None
    problem = None
    try:
        device = choose_device(settings.device)
        data = _load_data(settings)  # before the group starts: a download is slow
    except UserError as error:
        problem = str(error)

    extra_wait = _DOWNLOAD_SECONDS if settings.data in ("cifar10", "cifar100") else 60
    with ranks.joined(device, settings.timeout, extra_wait, problem), ExitStack() as stack:
        assert data is not None
        reports = ranks.gather((data.sha256, settings.experiment()))
        for rank, theirs in enumerate(reports):
            if theirs != reports[0]:
                raise UserError(f"rank {rank} has other data or settings than rank 0")
        settings = ranks.on_first(partial(resolve, settings, ranks.size))
        settings.check(ranks.size)
        folder = RunFolder(settings.folder)
        ranks.on_first(lambda: stack.enter_context(exclusive(folder.path)))
        ranks.on_first(partial(folder.check_resumable, settings, data.sha256))
        if ranks.on_first(partial(folder.has_ended, settings.steps)):
            log.info("%s has already ended: %s", folder.path, _describe(folder.summary()))
            return
        stop = stop or stack.enter_context(StopRequest())
        _Run(settings, data, ranks, device).go(stop)


class _Run:
    def __init__(
        self, settings: Settings, data: Dataset, ranks: Ranks, device: torch.device
    ) -> None:
        self.settings, self.ranks = settings, ranks
        self.folder = RunFolder(settings.folder)
        threads = self._choose_threads()
        torch.set_num_threads(threads)
        self.learner = Learner(settings, data, ranks, device)
        state = ranks.on_first(partial(checkpoints.load_newest, self.folder.path))
        if state is not None:
            self.learner.load_state_dict(state)
        progress: dict[str, Any] = state or {"step": 0, "seconds": 0.0, "counts": {}}
        self.step: int = progress["step"]
        self._tested: dict[int, tuple[float, float]] = {}
        self.recorder = Recorder(ranks, progress["counts"])
        self.started = time.monotonic() - progress["seconds"]
        run_id = ranks.on_first(
            partial(self.folder.begin, settings, data.sha256, threads, self.step)
        )
        log.info(
            "%s %s: %s on %s, %s over %d chunks, %d %s rank(s)",
            f"resuming from step {self.step} in" if state else "starting",
            *(self.folder.path, settings.model, settings.data, settings.rule, settings.chunks),
            *(ranks.size, device.type),
        )
        self.tracker = Tracker(settings if ranks.rank == 0 else settings.but(wandb="off"), run_id)
        self.progress = Progress(self.step, settings.steps, visible=ranks.rank == 0)

    def go(self, stop: StopRequest) -> None:
        try:
            self._finish(diverged=not self._train(stop))
        except StoppedError:
            self.tracker.close(patience=10)  # the launcher kills stragglers soon
            raise
        except Exception as error:
            if self.ranks.rank == 0:
                is_explained = isinstance(error, UserError | SuspectRankError)
                self.folder.fail(str(error) if is_explained else repr(error))
            self.tracker.close(failed=True, patience=10)
            if isinstance(error, SuspectRankError):
                raise UserError(str(error)) from None
            raise
        finally:
            self.progress.close()
        self.tracker.close()

    def _train(self, stop: StopRequest) -> bool:
        """Step to the end, and return whether the model is still alive."""
        settings, learner = self.settings, self.learner
        while self.step < settings.steps:
            self.step += 1
            losses = learner.step(self.step)
            self.recorder.note(self.step, learner.learning_rate(self.step), losses, learner.handle)
            self.progress.advance()
            signal = stop.agreed() if self.step < settings.steps else 0
            evaluate = self._due(settings.eval_every)
            save = self._due(settings.checkpoint_every) or bool(signal)
            if not (evaluate or save or self._due(settings.log_every)):
                continue
            stop.settle()
            self._write_metrics(evaluate=evaluate, durably=save)
            stuck = self.recorder.counts["skipped_in_a_row"] >= _MOST_SKIPS_IN_A_ROW
            if self.ranks.sum(torch.tensor(int(stuck or not learner.is_finite()))):
                return False
            if save:
                self.ranks.on_first(self._save)
            if signal:
                log.info("saved step %d", self.step)
                raise StoppedError(signal)
        return True

    def _due(self, every: int) -> bool:
        return self.step == self.settings.steps or (every > 0 and self.step % every == 0)

    def _write_metrics(self, *, evaluate: bool, durably: bool) -> None:
        rows = self.recorder.take_rows()
        if evaluate:
            rows[-1]["test_loss"], rows[-1]["test_accuracy"] = self._test()
        self.ranks.on_first(partial(self.folder.append, rows, durably=durably))
        self.tracker.log(rows)
        self.progress.show(rows)

    def _test(self) -> tuple[float, float]:
        """Loss and accuracy, measured once a step: the summary asks again for the last."""
        if self.step not in self._tested:
            self._tested = {self.step: self.learner.evaluate("test")}
        return self._tested[self.step]

    def _save(self) -> None:
        progress = {
            "step": self.step,
            "seconds": time.monotonic() - self.started,
            "counts": dict(self.recorder.counts),
        }
        state = progress | self.learner.state_dict()
        checkpoints.save(self.folder.path, state, self.settings.keep_checkpoints)

    def _finish(self, *, diverged: bool) -> None:
        seconds = time.monotonic() - self.started
        test_loss, test_accuracy = self._test()
        train_loss, _ = self.learner.evaluate("train")
        end = partial(
            self.folder.end,
            "diverged" if diverged or not math.isfinite(test_loss) else "finished",
            steps=self.step,
            test_accuracy=test_accuracy,
            test_loss=test_loss,
            train_loss=train_loss,
            seconds=seconds,
            weights_sha256=self.learner.weights_sha256(),
            skipped_steps=self.recorder.counts["skipped"],
            clip_rate=self.recorder.counts["clipped"] / self.step,
            ranks=self.ranks.size,
            health=describe_health(self.learner.handle),
        )
        summary = self.ranks.on_first(end)
        self.tracker.summarize(summary)
        self.progress.close()
        log.info("%s", _describe(summary))

    def _choose_threads(self) -> int:
        """Thread counts change rounding, so a resumed run keeps its count where it can."""
        before = (self.ranks.on_first(self.folder.record) or {}).get("threads")
        available = torch.get_num_threads()
        threads = self.settings.threads or min(before or available, available)
        if before not in (None, threads):
            log.warning(
                "threads a rank go from %d to %d, which may change rounding on a CPU; "
                "--threads %d keeps it",
                *(before, threads, before),
            )
        return threads


def _describe(summary: Row | None) -> str:
    if summary is None:  # a rank that doesn't share rank 0's disk
        return ""
    return (
        f"{summary['status']} at step {summary['steps']} with test accuracy "
        f"{summary['test_accuracy']:.2%}, in {summary['seconds']:.0f} s"
    )
