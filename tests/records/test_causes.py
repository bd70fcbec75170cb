"""Errors and aborts that point at the wrong place, as others' programs have shown. No rank runs."""

import time
from types import SimpleNamespace

import pytest
import torch
from test_reader import BEAT, ECHO, ending_of, write

from dist_medoid._app.records.ending import _summary
from dist_medoid._app.records.lines import Error
from dist_medoid._monitor.detectors import stragglers
from dist_medoid._monitor.timer import PhaseTimer
from dist_medoid._record import BETWEEN, PROGRESS, process
from dist_medoid._stacks import locate

TORCH = "/env/site-packages/torch"
IN_FULL_TENSOR = [
    (f"{TORCH}/_ops.py", 926, "redispatch"),
    (f"{TORCH}/_library/autograd.py", 147, "autograd_impl"),
    (f"{TORCH}/distributed/_functional_collectives.py", 142, "wait_tensor"),
    (f"{TORCH}/distributed/tensor/_api.py", 856, "full_tensor"),
    ("/job/a.py", 26, "save"),
]
IN_BARRIER = [(f"{TORCH}/distributed/c10d.py", 9, "barrier"), ("/job/a.py", 3, "main")]


def dump(stem, suffix, stack, opening=""):
    frames = "".join(f'  File "{file}", line {line} in {name}\n' for file, line, name in stack)
    stem.with_suffix(suffix).write_text(f"{opening}Thread 0x1 (most recent call first):\n{frames}")


def aborts(folder, rank, size, stack):
    stem = write(folder, rank, size=size, parent=[("ended", -6, 0)])
    dump(stem, ".fault", stack, "Fatal Python error: Aborted\n\n")


def test_of_two_ranks_in_a_mismatch_the_one_that_aborts_is_not_blamed(tmp_path):
    write(tmp_path, 0, size=2, error=ECHO)
    aborts(tmp_path, 1, 2, IN_FULL_TENSOR)
    ending = ending_of(tmp_path)
    assert ending.rank is None
    assert ending.lines[0].endswith(
        "rank 0 in barrier (a.py:3, in main); rank 1 in full_tensor (a.py:26, in save)."
    )


def test_the_rank_that_is_alone_in_its_collective_is_named_though_another_aborts(tmp_path):
    write(tmp_path, 0, error=ECHO)
    aborts(tmp_path, 1, 3, IN_BARRIER)
    dump(write(tmp_path, 2, parent=[("sent", 15, 0)]), ".term", IN_FULL_TENSOR)
    assert ending_of(tmp_path).rank == 2


def test_an_abort_outside_a_collective_is_the_ranks_own(tmp_path):
    write(tmp_path, 0, size=2, error=ECHO)
    aborts(tmp_path, 1, 2, IN_FULL_TENSOR[-1:])
    assert ending_of(tmp_path).rank == 1


def test_a_collective_that_a_forward_has_led_to_is_named():
    gather = (f"{TORCH}/distributed/distributed_c10d.py", 5, "all_gather")
    stack = [gather, (f"{TORCH}/nn/modules/container.py", 2, "forward"), ("/job/a.py", 4, "main")]
    assert str(locate(stack)) == "all_gather, from forward (a.py:4, in main)"


def test_a_frameworks_collective_has_the_frameworks_line_too():
    stack = [IN_BARRIER[0], ("/env/site-packages/yolo/trainer.py", 7, "validate"), IN_BARRIER[1]]
    assert str(locate(stack)) == "barrier (trainer.py:7, in validate), under main (a.py:3)"


def test_a_tensor_subclass_does_not_stand_for_the_line_that_used_it():
    stack = [("/env/site-packages/monai/meta.py", 3, "__torch_function__"), IN_BARRIER[1]]
    assert str(locate(stack)) == "main (a.py:3)"


@pytest.mark.parametrize(("length", "is_told"), [(60, False), (76, False), (200, True)])
def test_only_a_far_larger_input_is_given_as_a_reason(tmp_path, length, is_told):
    stem = write(tmp_path, 0, BEAT | {"usual_shape": [2, 70]}, size=1, parent=[("ended", -9, 0)])
    stem.with_suffix(".state").write_bytes(PROGRESS.pack(8, 7, 2, 1, 7, 2, length, 0, 0, 0))
    assert ("Its last input" in ending_of(tmp_path).lines[1]) == is_told


@pytest.fixture
def noted(monkeypatch):
    def run(function):
        found = {"time": 0, "step": 0, "phase": 0}
        monkeypatch.setattr(process, "own_record", lambda: SimpleNamespace(note_error=found.update))
        with pytest.raises(RuntimeError) as raised:
            function()
        process.on_error(raised.value)
        return Error(**found)

    return run


def transform():
    raise KeyError("label")


def test_an_error_that_a_framework_wraps_is_told_with_its_cause_and_no_address(noted):
    def framework():
        try:
            transform()
        except KeyError as error:
            raise RuntimeError(f"applying {object()}") from error

    error = noted(framework)
    assert _summary(error) == "RuntimeError: applying <object object>, from KeyError: 'label'"
    assert locate(error.stack).line.startswith("transform (")


def test_many_of_torchs_frames_do_not_crowd_out_the_users_innermost(noted):
    names = {}
    source = "def deep(depth, last): return deep(depth - 1, last) if depth else last()"
    exec(compile(f"{source}\ndef fails(): raise RuntimeError", f"{TORCH}/a.py", "exec"), names)

    def attention():
        names["deep"](30, names["fails"])

    error = noted(lambda: names["deep"](30, attention))
    assert locate(error.stack).line.startswith("attention (")


@pytest.mark.parametrize("collectives", [0, 1])
def test_a_wait_in_an_optimizer_that_reduces_is_not_the_ranks_own_time(monkeypatch, collectives):
    monkeypatch.setattr(stragglers, "count_all_collectives", iter([0, collectives]).__next__)
    rank = SimpleNamespace(timer=PhaseTimer(torch.device("cpu")))
    probe = stragglers.TimeProbe(SimpleNamespace(hidden={"unreduced": "by hand"}), rank)
    probe.close()
    probe.after_step()
    time.sleep(0.2)
    probe.after_optimizer_step(None)
    assert (probe.figures()[BETWEEN] < 0.2) == bool(collectives)


def test_gloos_time_out_that_does_not_name_gloo_is_no_error_of_the_ranks_own(tmp_path):
    write(tmp_path, 0, error=("RuntimeError", "Application timeout caused pair closure"), size=2)
    write(tmp_path, 1, error=ECHO, size=2)
    ending = ending_of(tmp_path)
    assert "timed out" in ending.lines[0]
    assert ending.rank is None
