"""One run, from its settings to its summary. Every rank calls `train`."""

import logging
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
import torch.distributed as dist

from ..._files import keep_newest
from ..._incident import BATCHES
from ..._monitor.exceptions import DriftError, SuspectRankError
from ..errors import BadDeviceError, StoppedError, UserError, brief
from ..files import write_json
from ..incidents.contents import IN_A_RUN
from ..locks import exclusive
from ..user_code import is_reference, short_name
from . import checkpoints
from .folder import Row, RunFolder, describe_score, resolve
from .learner import Learner
from .progress import Progress
from .ranks import Ranks, choose_device
from .recorder import MetricsBuffer, describe_health, describe_tail, read_tail
from .settings import Settings
from .signals import StopRequest
from .stored import VERDICT
from .task import Task, check_batch_fits, describe_data, read_data
from .tracking import Tracker

log = logging.getLogger(__name__)
_DOWNLOAD_SECONDS = 2 * 3600  # one node may still be downloading when the others are ready
_MOST_SKIPS_IN_A_ROW = 100


def check_before_launch(runs: Sequence[Settings]) -> list[str]:
    """Fail in the launcher, once, for what would fail in every rank. Also fills the cache.

    Returns what the user should know of the data.
    """
    read, built, notes = cache(read_data), set(), dict[str, None]()
    for settings in runs:
        data = read(settings.data, settings.data_mirror, settings.image_size, settings.collate)
        check_batch_fits(settings, data)
        if (parts := (id(data), settings.model, settings.loss, settings.fault)) not in built:
            Task.of(settings, data).smoke_test()
            built.add(parts)
        RunFolder(settings.folder).check_resumable(settings, data.sha256)
        notes |= dict.fromkeys(data.notes)
    return list(notes)


def train(settings: Settings, stop: StopRequest | None = None, *, with_bar: bool = True) -> None:
    """Run or resume. Raises `StoppedError` if a signal cuts the run short."""
    ranks = Ranks.from_environment()
    # In a list, to be handed over: a model that this frame held would keep the group from ending.
    device, tasks, problem = torch.device("cpu"), [], None
    try:
        device = choose_device(settings.device, may_share=settings.share_gpus)
        tasks.append(Task.of(settings))  # before the group starts: a download is slow
    except UserError as error:
        problem = str(error)
    may_be_slow = settings.data in ("cifar10", "cifar100") or is_reference(settings.data)
    extra_wait = _DOWNLOAD_SECONDS if may_be_slow else 60
    with ranks.joined(
        device, settings.timeout, extra_wait, problem, may_share=settings.share_gpus
    ) as store:
        _train_together(tasks.pop(), ranks, device, stop, store, with_bar)


def _train_together(
    task: Task,
    ranks: Ranks,
    device: torch.device,
    stop: StopRequest | None,
    store: dist.Store | None,
    with_bar: bool,
) -> None:
    # By name: each node may keep the user's files in a place of its own.
    experiment = {key: short_name(str(value)) for key, value in task.settings.experiment().items()}
    reports = ranks.gather((task.data.sha256, experiment))
    for rank, theirs in enumerate(reports):
        if theirs != reports[0]:
            raise UserError(f"rank {rank} has other data or settings than rank 0")
    settings = ranks.on_first(partial(resolve, task.settings, ranks.size))
    settings.check(ranks.size)
    check_batch_fits(settings, task.data)
    folder = RunFolder(settings.folder)
    with ExitStack() as stack:
        ranks.on_first(lambda: stack.enter_context(exclusive(folder.path)))
        ranks.on_first(partial(folder.check_resumable, settings, task.data.sha256))
        for damage in ranks.on_first(folder.damage):
            log.warning("warning: %s", damage)
        if ranks.on_first(partial(folder.has_ended, settings.steps)):
            log.info("%s has already ended: %s", folder.path, _describe(folder.summary()))
            return
        stop = stop or stack.enter_context(StopRequest())
        for note in task.data.notes:
            log.warning("warning: %s", note)
        with ranks.sharing_failures(store):
            loop = _TrainingLoop(replace(task, settings=settings), ranks, device, stop, with_bar)
        loop.run(stop, store)


class _TrainingLoop:
    """Steps a `Learner` to the end of a run, and logs, evaluates and saves on the way."""

    def __init__(
        self, task: Task, ranks: Ranks, device: torch.device, stop: StopRequest, with_bar: bool
    ) -> None:
        settings = self.settings = task.settings
        self.ranks = ranks
        self.folder = RunFolder(settings.folder)
        threads = self._choose_threads()
        torch.set_num_threads(threads)
        self.learner = Learner(task, ranks, device, self.folder.path / IN_A_RUN)
        state = ranks.on_first(partial(checkpoints.load_newest, self.folder.path))
        if state is not None:
            self.learner.load_state_dict(state)
        progress: dict[str, Any] = state or {"step": 0, "seconds": 0.0, "counts": {}}
        self.step: int = progress["step"]
        self._tested: dict[int, tuple[float, float | None]] = {}
        self.metrics = MetricsBuffer(ranks, progress["counts"])
        self.started = time.monotonic() - progress["seconds"]
        about = {"data_sha256": task.data.sha256, "data": describe_data(settings, task.data)}
        run_id = ranks.on_first(
            partial(self.folder.begin, settings, about | {"threads": threads}, self.step)
        )
        verb = f"resuming from step {self.step} in" if state else "starting"
        log.info(
            f"{verb} {self.folder.path}: {short_name(settings.model)} on {settings.data}, "
            f"{short_name(settings.rule)} over {settings.chunks} chunks, "
            f"{ranks.size} {device.type} rank(s)"
        )
        tracked = settings if ranks.rank == 0 else settings.but(wandb="off")
        self.tracker = Tracker(tracked, run_id, was_signalled=stop.was_received)
        self.progress = Progress(self.step, settings.steps, visible=with_bar and ranks.rank == 0)

    def run(self, stop: StopRequest, store: dist.Store | None) -> None:
        try:
            with self.ranks.sharing_failures(store):
                status = self._finish(diverged=not self._train(stop))
        except StoppedError as stopped:
            self._send_incidents()
            self.tracker.close(stopped.exit_code, patience=10)  # the launcher kills stragglers soon
            raise
        except (SuspectRankError, DriftError) as error:  # on all ranks together
            verdict = getattr(error, "verdict", None)
            stop_for = BadDeviceError(_advice(verdict)) if verdict else UserError(str(error))
            self._send_incidents()
            self.ranks.on_first(partial(self._stop_for, str(stop_for), verdict))
            self.tracker.close(exit_code=1, patience=10)
            raise stop_for from None
        except Exception as error:
            if self.ranks.rank == 0:
                self.folder.fail(brief(error))
            self.tracker.log_incidents(self.folder.path / IN_A_RUN)  # the device may never answer
            self.tracker.close(exit_code=1, patience=10)
            raise
        finally:
            self.learner.close()
            self.progress.close()
        self.tracker.close(exit_code=int(status == "diverged"))  # which W&B shows as failed

    def _stop_for(self, cause: str, verdict: Row | None) -> None:
        if verdict is not None:
            checkpoints.set_aside_after(self.folder.path, verdict["vouched_step"])
            write_json(self.folder.path / VERDICT, verdict)
        self.folder.fail(cause)

    def _send_incidents(self) -> None:
        self.learner.handle.close()
        # A comparison has hundreds of runs, and the samples are named anyway.
        keep_newest(self.folder.path / IN_A_RUN / BATCHES, "*.pt", 100, 16 << 20)
        self.tracker.alert(self.learner.handle.incidents)
        self.tracker.log_incidents(self.folder.path / IN_A_RUN)

    def _train(self, stop: StopRequest) -> bool:
        """Step to the end, and return False if the run has diverged."""
        settings, learner = self.settings, self.learner
        while self.step < settings.steps:
            self.step += 1
            losses = learner.step(self.step)
            lr = learner.learning_rate(self.step)
            self.metrics.note(self.step, lr, losses, learner.handle, skipped=learner.skipped)
            self.progress.advance()
            signal = stop.agreed() if self.step < settings.steps else 0
            evaluate = self._due(settings.eval_every)
            save = self._due(settings.checkpoint_every) or bool(signal)
            if not (evaluate or save or self._due(settings.log_every)):
                continue
            stop.settle()
            self._write_metrics(evaluate=evaluate, durably=save)
            stuck = self.metrics.counts["skipped_in_a_row"] >= _MOST_SKIPS_IN_A_ROW
            if self.ranks.sum(torch.tensor(int(stuck or not learner.is_finite()))):
                return False
            if save:
                self._save()
            if signal:
                log.info("saved step %d", self.step)
                raise StoppedError(signal)
        return True

    def _due(self, every: int) -> bool:
        return self.step == self.settings.steps or (every > 0 and self.step % every == 0)

    def _write_metrics(self, *, evaluate: bool, durably: bool) -> None:
        rows = self.metrics.take_rows()
        if evaluate:
            rows[-1]["test_loss"], rows[-1]["test_accuracy"] = self._test()
            rows[-1] |= describe_tail(self.learner.handle)
        self.ranks.on_first(partial(self.folder.append, rows, durably=durably))
        self.tracker.log(rows)
        self.tracker.alert(self.learner.handle.incidents)
        self.progress.show(rows)

    def _test(self) -> tuple[float, float | None]:
        """Evaluate the test loss and accuracy, once a step: the summary asks again for the last."""
        if self.step not in self._tested:
            self._tested = {self.step: self.learner.evaluate("test")}
        return self._tested[self.step]

    def _save(self) -> None:
        progress = {
            "step": self.step,
            "seconds": time.monotonic() - self.started,
            "counts": dict(self.metrics.counts),
        }
        state = progress | self.learner.state_dict()
        keep, vouched_step = self.settings.keep_checkpoints, self.learner.handle.vouched_step
        self.ranks.on_first(partial(checkpoints.save, self.folder.path, state, keep, vouched_step))

    def _finish(self, *, diverged: bool) -> str:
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
            skipped_steps=self.metrics.counts["skipped"],
            clip_rate=self.metrics.counts["clipped"] / self.step,
            ranks=self.ranks.size,
            health=describe_health(self.learner.handle),
            **describe_tail(self.learner.handle),
        )
        summary = self.ranks.on_first(end)
        self._send_incidents()
        self.tracker.summarize(summary)
        self.progress.close()
        log.info("%s", _describe(summary))
        return str(summary["status"])

    def _choose_threads(self) -> int:
        """Keep a resumed run's thread count where possible, since it changes rounding."""
        before = (self.ranks.on_first(self.folder.record) or {}).get("threads")
        available = torch.get_num_threads()
        threads = self.settings.threads or min(before or available, available)
        if before not in (None, threads):
            log.warning(
                f"threads a rank go from {before} to {threads}, which may change rounding on a "
                f"CPU; --threads {before} keeps it"
            )
        return threads


def _advice(verdict: Row) -> str:
    return (
        f"{verdict['message']} Run it again without {', '.join(verdict['hosts'])}. It goes on "
        f"from step {verdict['vouched_step']:,} or before, where all devices last passed."
    )


def _describe(summary: Row | None) -> str:
    if summary is None:  # a rank that doesn't share rank 0's disk
        return ""
    text = f"{summary['status']} at step {summary['steps']} with {describe_score(summary)}"
    text += f", in {summary['seconds']:.0f} s"
    if tail := read_tail(summary):
        text += f"\nThe gradients' tail index is {tail}. {tail.advice()}"
    return text
