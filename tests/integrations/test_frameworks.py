"""Each framework, with the real package on CPU ranks, rejects a corrupted rank and resumes."""

import copy
import csv
import json
import pickle
import shutil
import warnings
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
    HUGGING_FACE,
    LIGHTNING,
    SCRIPTS,
    Centre,
    Job,
    Trained,
    Wearing,
    fit,
    with_accelerate,
    with_lightning,
    with_transformers,
)
from ranks import on_ranks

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


def rejects_and_resumes(rank, name, folder):
    """Returns the centre that it left in `folder`."""
    script = SCRIPTS[name]
    model, handle = script(Job(folder / "medoid", "medoid", HALF))
    assert isinstance(model.table.weight, DTensor) == ("FSDP2" in name)
    assert (has_learned(model), handle.health[0].outlier) == (True, HALF), name

    # Neither half is long enough to name the rank.
    script(first := Job(folder / "guard", "guard-strict", HALF))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model, handle = script(Job(first.folder, first.rule, STEPS, first.checkpoint))
    named = [str(w.message)[:9] for w in caught if w.category is dist_medoid.SuspectRankWarning]
    assert named == ["rank 0 on"] * (rank == 0), name
    assert (has_learned(model), handle.health[0].outlier, handle.steps) == (True, STEPS, STEPS)
    errors, gains = handle.last.errors, handle.last.gains  # its fault is in its loss
    assert (errors[0] > 10 * errors[1], 0.2 < gains[0] / gains[1] < 5) == (True, True), name

    _, halfway = script(first := Job(folder / "centred", "centered-clipping", 2))
    resumed = script(Job(folder / "resumed", first.rule, 4, first.checkpoint))
    assert ending(*resumed) == ending(*script(Job(folder / "whole", first.rule, 4))), name

    script(without_us := Job(folder / "stock", None, 1))
    _, fresh = script(Job(folder / "stock", "guard", 3, without_us.checkpoint))
    assert fresh.steps == 2, name
    return as_lists(halfway.state_dict()["centre"])


def convicts_only_the_bad_device(name, folder):
    options = {"audit_every": 2, "on_drift": "raise", "on_suspect": "ignore"}
    _, handle = SCRIPTS[name](Job(folder, "guard", 9, model=Wearing, options=options))
    found = [(i.step, i.kind, i.rank, i.layer[-5:]) for i in handle.incidents]
    assert found == [(step, "audit", 1, "table") for step in (4, 6, 8)], (name, found)


def lightning_details(rank, folder):
    from lightning.pytorch.loggers import CSVLogger

    from dist_medoid.integrations.lightning import MedoidStrategy

    quiet = {f"enable_{part}": False for part in ("progress_bar", "model_summary", "checkpointing")}
    logger = CSVLogger(folder, "logs", version=0)
    with_lightning(Job(folder, "guard-strict", 4), logger=logger, log_every_n_steps=2, **quiet)
    lines = csv.DictReader((folder / "logs/version_0/metrics.csv").read_text().splitlines())
    assert [float(line["dist_medoid/limited"]) for line in lines] == [1, 1]

    for package in ("lightning", "pytorch_lightning"):
        model, _ = with_lightning(job := Job(folder / package, "guard", 1), package)
        assert isinstance(pickle.loads(pickle.dumps(model.strategy_class))(), MedoidStrategy)
    stored = json.loads(LAST_RELEASE.read_text())
    with on_first_rank(rank) as is_first:
        if is_first:
            torch.save(torch.load(job.checkpoint) | {"dist_medoid": stored}, job.checkpoint)
    _, handle = with_lightning(Job(folder, "guard", 3, job.checkpoint))
    assert handle.steps == stored["steps"] + 2


def hugging_face_details(rank, folder):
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

    # One host's copy is damaged or missing, and all ranks say so.
    with_accelerate(job := Job(folder / "shared", "guard", 1))
    own = shutil.copytree(job.checkpoint, folder / str(rank) / job.checkpoint.name)
    for harm in (lambda path: path.write_bytes(b"cut short"), Path.unlink):
        if rank == 1:
            harm(own / "dist_medoid.pt")
        with pytest.raises(RuntimeError, match=r"rank 1 can't read .*dist_medoid\.pt"):
            with_accelerate(Job(folder, "guard", 2, own))


def on_three_ranks(rank, names, details, folder):
    centres = {name: rejects_and_resumes(rank, name, folder / name) for name in names}
    for name in (name for name in names if "one file" not in name):
        convicts_only_the_bad_device(name, folder / name / "audited")
    details(rank, folder / "details")
    return centres


def on_two_ranks(rank, names, folder):
    """Returns the centres as they were just after loading."""
    centres, load, rule = {}, dist_medoid.Handle.load_state_dict, "centered-clipping"

    def load_and_look(handle, state):
        load(handle, state)
        centres[name] = as_lists(handle.state_dict()["centre"])

    for name in names:
        saved = Job(folder / name / "centred", rule, 2).checkpoint
        with (
            mock.patch.object(dist_medoid.Handle, "load_state_dict", load_and_look),
            warnings.catch_warnings(record=True, action="always") as caught,
        ):
            _, handle = SCRIPTS[name](Job(folder / name / "fewer", rule, 3, saved))
        assert handle.steps == 3, name
        assert sum("saved with 3 chunks" in str(w.message) for w in caught) == (rank == 0), name
    return centres


@pytest.mark.parametrize(
    ("names", "details"),
    [(list(LIGHTNING), lightning_details), (list(HUGGING_FACE), hugging_face_details)],
    ids=["lightning", "hugging face"],
)
def test_a_corrupted_rank_is_rejected_and_checkpoints_keep_the_state(names, details, tmp_path):
    centres, *_ = on_ranks(on_three_ranks, 3, names, details, tmp_path, backend=None)
    assert all(torch.tensor(centre).count_nonzero() == 8 for centre in centres.values())
    assert on_ranks(on_two_ranks, 2, names, tmp_path, backend=None) == [centres] * 2


def attaches_to_itself(folder):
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
    assert ([handle.steps for handle in handles], resumed.own) == ([3, 4], 7)
    copy.deepcopy(module).on_save_checkpoint(checkpoint := {"optimizer_states": []})
    assert list(checkpoint) == ["optimizer_states", "own"]


def keeps_two_handles_apart(folder):
    from accelerate import Accelerator

    from dist_medoid.integrations.accelerate import keep_in_checkpoints

    accelerator, handles = Accelerator(cpu=True), [dist_medoid.chunked(Centre(), 3) for _ in "ab"]
    for steps, handle in enumerate(handles, 1):
        keep_in_checkpoints(accelerator, handle)
        handle.steps = steps
    accelerator.save_state(folder)
    handles[0].steps = handles[1].steps = 0
    accelerator.load_state(folder)
    assert [handle.steps for handle in handles] == [1, 2]


def in_one_process(rank, folder):
    results = []
    for name in ("Accelerate", "Trainer", "Fabric", "Lightning"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            SCRIPTS[name](first := Job(folder / name, "krum:faulty=1", HALF))
            model, handle = SCRIPTS[name](Job(first.folder, first.rule, STEPS, first.checkpoint))
        ours = [str(w.message) for w in caught if "chunk" in str(w.message)]
        assert ["nothing to compare" in message for message in ours] == [True, True]
        results.append((has_learned(model), handle.steps))
    attaches_to_itself(folder / "itself")
    keeps_two_handles_apart(folder / "two")
    return results


def test_the_same_scripts_run_and_resume_in_one_process_with_one_notice(tmp_path):
    (results,) = on_ranks(in_one_process, 1, tmp_path, backend=None)
    # The Trainer takes two backwards a step, with no `no_sync` here.
    assert results == [(True, STEPS), (True, 2 * STEPS), (True, STEPS), (True, STEPS)]
