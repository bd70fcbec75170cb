"""Each framework, with the real package on CPU ranks, rejects a corrupted rank and resumes."""

import copy
import csv
import json
import pickle
import shutil
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.tensor import DTensor
from torch.utils._pytree import tree_map_only

import dist_medoid

from framework_scripts import (
    SCRIPTS,
    Centre,
    Job,
    Trained,
    Wearing,
    fit,
    forget_accelerate,
    with_accelerate,
    with_lightning,
    with_transformers,
)
from grids import slow_except
from ranks import on_ranks
from warning_filters import filtered

STEPS, HALF = 20, 10
LAST_RELEASE = Path(__file__).parent.parent / "fixtures" / "format-2" / "guard.json"


def as_lists(tree):
    return tree_map_only(
        torch.Tensor, lambda t: (t.full_tensor() if isinstance(t, DTensor) else t).tolist(), tree
    )


def has_learned(model):
    return all(abs(value - 1) < 0.2 for (value,) in as_lists(model.table.weight))


def ending(model, handle):
    return as_lists([model.table.weight, handle.state_dict()])


@contextmanager
def on_first_rank(rank):
    dist.barrier()
    yield rank == 0
    dist.barrier()


def run(function, size, *arguments):
    """The framework starts the group, on ranks that may have imported it already."""
    return on_ranks(function, size, *arguments, backend=None, fresh=False)


def rejects_and_resumes(rank, name, folder):
    script = SCRIPTS[name]
    model, handle = script(Job(folder / "medoid", "medoid", HALF))
    assert isinstance(model.table.weight, DTensor) == ("FSDP2" in name)
    assert has_learned(model)
    assert handle.health[0].outlier == HALF

    # Neither half is long enough to name the rank.
    script(first := Job(folder / "guard", "guard-strict", HALF))
    with filtered("always") as caught:
        model, handle = script(Job(first.folder, first.rule, STEPS, first.checkpoint))
    named = [str(w.message)[:9] for w in caught if w.category is dist_medoid.SuspectRankWarning]
    assert named == (["rank 0 on"] if rank == 0 else [])
    assert has_learned(model)
    assert handle.health[0].outlier == STEPS
    assert handle.steps == STEPS
    errors, gains = handle.last.errors, handle.last.gains  # its fault is in its loss
    assert errors[0] > 10 * errors[1]
    assert 0.2 < gains[0] / gains[1] < 5
    return handle.steps


@pytest.mark.parametrize(
    "name", slow_except(SCRIPTS, "Lightning", "Fabric, FSDP2", "Accelerate", "Trainer")
)
def test_a_corrupted_rank_is_rejected_and_checkpoints_keep_the_state(name, tmp_path):
    assert run(rejects_and_resumes, 3, name, tmp_path) == [STEPS] * 3


def keeps_the_centre(rank, name, folder):
    """Returns the centre that it left in `folder`."""
    script = SCRIPTS[name]
    _, halfway = script(first := Job(folder / "centred", "centered-clipping", 2))
    resumed = script(Job(folder / "resumed", first.rule, 4, first.checkpoint))
    assert ending(*resumed) == ending(*script(Job(folder / "whole", first.rule, 4)))
    return as_lists(halfway.state_dict()["centre"])


def on_fewer_ranks(rank, name, folder):
    """Returns the centre as it was just after loading."""
    centres, load, rule = [], dist_medoid.Handle.load_state_dict, "centered-clipping"

    def load_and_look(handle, state):
        load(handle, state)
        centres.append(as_lists(handle.state_dict()["centre"]))

    saved = Job(folder / "centred", rule, 2).checkpoint
    with (
        mock.patch.object(dist_medoid.Handle, "load_state_dict", load_and_look),
        filtered("always") as caught,
    ):
        _, handle = SCRIPTS[name](Job(folder / "fewer", rule, 3, saved))
    assert handle.steps == 3
    assert sum("saved with 3 chunks" in str(w.message) for w in caught) == (rank == 0)
    return centres[-1]


@pytest.mark.parametrize("name", slow_except(SCRIPTS, "Accelerate, FSDP2"))
def test_the_centre_is_resumed_on_as_many_ranks_and_on_fewer(name, tmp_path):
    centre, *_ = run(keeps_the_centre, 3, name, tmp_path)
    assert torch.tensor(centre).count_nonzero() == 8
    assert run(on_fewer_ranks, 2, name, tmp_path) == [centre] * 2


def joins_a_stock_run(rank, name, folder):
    SCRIPTS[name](without_us := Job(folder, None, 1))
    _, handle = SCRIPTS[name](Job(folder, "guard", 3, without_us.checkpoint))
    return handle.steps


@pytest.mark.parametrize(
    "name", slow_except(SCRIPTS, "Lightning, FSDP2", "Fabric", "Trainer, FSDP2, one file")
)
def test_a_checkpoint_made_without_us_loads(name, tmp_path):
    assert run(joins_a_stock_run, 3, name, tmp_path) == [2] * 3


def audited(rank, name, folder):
    options = {"audit_every": 2, "on_drift": "raise", "on_suspect": "ignore"}
    _, handle = SCRIPTS[name](Job(folder, "guard", 9, model=Wearing, options=options))
    return [(i.step, i.kind, i.rank, i.layer[-5:]) for i in handle.incidents]


@pytest.mark.parametrize(
    "name",
    slow_except([name for name in SCRIPTS if "one file" not in name], "Lightning", "Trainer"),
)
def test_audits_name_only_the_bad_device(name, tmp_path):
    assert run(audited, 3, name, tmp_path) == [[(4, "audit", 1, "table")]] * 3


def lightning_logs(rank, folder):
    from lightning.pytorch.loggers import CSVLogger

    quiet = {f"enable_{part}": False for part in ("progress_bar", "model_summary", "checkpointing")}
    logger = CSVLogger(folder, "logs", version=0)
    with_lightning(Job(folder, "guard-strict", 4), logger=logger, log_every_n_steps=2, **quiet)
    lines = csv.DictReader((folder / "logs/version_0/metrics.csv").read_text().splitlines())
    assert [float(line["dist_medoid/limited"]) for line in lines] == [1, 1]


def lightning_pickles_and_reads_the_last_release(rank, folder):
    from dist_medoid.integrations.lightning import MedoidStrategy

    for package in ("lightning", "pytorch_lightning"):
        model, _ = with_lightning(job := Job(folder / package, "guard", 1), package)
        assert isinstance(pickle.loads(pickle.dumps(model.strategy_class))(), MedoidStrategy)
    stored = json.loads(LAST_RELEASE.read_text())
    with on_first_rank(rank) as is_first:
        if is_first:
            torch.save(torch.load(job.checkpoint) | {"dist_medoid": stored}, job.checkpoint)
    _, handle = with_lightning(Job(folder, "guard", 3, job.checkpoint))
    assert handle.steps == stored["steps"] + 2


def the_trainer_logs_prunes_and_moves(rank, folder):
    settings = {"save_steps": 2, "eval_steps": 2, "eval_strategy": "steps", "save_total_limit": 2}
    settings |= {"load_best_model_at_end": True, "greater_is_better": False}
    settings |= {"restore_callback_states_from_checkpoint": True, "logging_steps": 4}
    _, handle = with_transformers(Job(folder / "first", "guard", 8), **settings)
    assert handle.steps == 8  # the best weights do not take the handle back
    with on_first_rank(rank) as is_first:
        if is_first:
            shutil.move(folder / "first", folder / "moved")
    kept = sorted(path.parent.name for path in folder.glob("moved/*/dist_medoid.pt"))
    assert kept == ["checkpoint-2", "checkpoint-8"]
    history = json.loads((folder / "moved/checkpoint-8/trainer_state.json").read_text())
    logged = [line for line in history["log_history"] if "dist_medoid/gain_max" in line]
    assert [(line["step"], "loss" in line) for line in logged] == [(4, True), (8, True)]
    _, handle = with_transformers(Job(folder / "moved", "guard", 10, resume=True), **settings)
    assert handle.steps == 10


def all_ranks_tell_of_one_hosts_damaged_copy(rank, folder):
    with_accelerate(job := Job(folder / "shared", "guard", 1))
    own = shutil.copytree(job.checkpoint, folder / str(rank) / job.checkpoint.name)
    for harm in (lambda path: path.write_bytes(b"cut short"), Path.unlink):
        if rank == 1:
            harm(own / "dist_medoid.pt")
        with pytest.raises(RuntimeError, match=r"rank 1 can't read .*dist_medoid\.pt"):
            with_accelerate(Job(folder, "guard", 2, own))


@pytest.mark.parametrize(
    "check",
    [
        lightning_logs,
        lightning_pickles_and_reads_the_last_release,
        the_trainer_logs_prunes_and_moves,
        all_ranks_tell_of_one_hosts_damaged_copy,
    ],
)
def test_details(check, tmp_path):
    assert run(check, 3, tmp_path) == [None] * 3


def attaches_to_itself(rank, folder):
    """As under ModelParallelStrategy, with checkpoint hooks of its own."""
    import lightning

    class Module(Trained, lightning.LightningModule):
        def configure_model(self):
            if not hasattr(self, "inner"):
                self.inner = Centre()
                handles.append(dist_medoid.attach(self, "mean"))

        def on_save_checkpoint(self, checkpoint):
            checkpoint["own"] = 7

        def on_load_checkpoint(self, checkpoint):
            self.own = checkpoint["own"]

    handles, module = [], Module()
    fit(lightning, "auto", module, Job(folder, "mean", 1))
    fit(lightning, "auto", module, job := Job(folder, "mean", 2))  # under a new Trainer
    fit(lightning, "auto", resumed := Module(), Job(folder, "mean", 3, job.checkpoint))
    assert [handle.steps for handle in handles] == [3, 4]
    assert resumed.own == 7
    copy.deepcopy(module).on_save_checkpoint(checkpoint := {"optimizer_states": []})
    assert list(checkpoint) == ["optimizer_states", "own"]


def keeps_two_handles_apart(rank, folder):
    from accelerate import Accelerator

    from dist_medoid.integrations.accelerate import keep_in_checkpoints

    forget_accelerate()
    accelerator, handles = Accelerator(cpu=True), [dist_medoid.chunked(Centre(), 3) for _ in "ab"]
    for steps, handle in enumerate(handles, 1):
        keep_in_checkpoints(accelerator, handle)
        handle.steps = steps
    accelerator.save_state(folder)
    handles[0].steps = handles[1].steps = 0
    accelerator.load_state(folder)
    assert [handle.steps for handle in handles] == [1, 2]


@pytest.mark.parametrize("check", [attaches_to_itself, keeps_two_handles_apart])
def test_details_in_one_process(check, tmp_path):
    assert run(check, 1, tmp_path) == [None]


def in_one_process(rank, name, folder):
    with filtered("always") as caught:
        SCRIPTS[name](first := Job(folder, "krum:faulty=1", HALF))
        model, handle = SCRIPTS[name](Job(first.folder, first.rule, STEPS, first.checkpoint))
    ours = [str(w.message) for w in caught if "chunk" in str(w.message)]
    assert ["nothing to compare" in message for message in ours] == [True, True]
    return has_learned(model), handle.steps


@pytest.mark.parametrize("name", ["Accelerate", "Trainer", "Fabric", "Lightning"])
def test_the_same_scripts_run_and_resume_in_one_process_with_one_notice(name, tmp_path):
    # The Trainer takes two backwards a step, with no `no_sync` here.
    assert run(in_one_process, 1, name, tmp_path) == [
        (True, STEPS * (2 if name == "Trainer" else 1))
    ]
