"""Records that are made up, damaged or from several hosts, and the trends in them. No rank runs."""

import json
import os
import random

import pytest

from dist_medoid._app.records.ending import find_ending
from dist_medoid._app.records.lines import Beat
from dist_medoid._app.records.reader import Record, Records
from dist_medoid._app.records.trends import find_trends
from dist_medoid._record import MOST_LINE_BYTES, PROGRESS, memory

from helpers import cli

IN_BARRIER = [["/site-packages/torch/distributed/c10d.py", 9, "barrier"], ["/job/a.py", 3, "main"]]
ECHO = "RuntimeError", "[gloo/transport/tcp/pair.cc:547] Connection closed by peer"
BEAT = {"kind": "beat", "time": 5, "steps": 7, "memory": [3 << 30, 0, 0], "room": 1}


def write(folder, rank, *lines, size=3, error=None, parent=(), host=None, step=8, **start):
    """One process's record. `error` is a type, a text and a time."""
    folder.mkdir(parents=True, exist_ok=True)
    host, pid = host or f"node{rank}", len(list(folder.glob("*.state"))) + 100
    start = {"time": pid, "parent": 1, "job": "a", "has_joined": True, "pid": pid} | start
    start |= {"kind": "start", "format": 1, "host": host, "thread": 1, "rank": rank, "size": size}
    stem, state = folder / f"{host}-{pid}-0", PROGRESS.pack(step, 7, 2, 8, 7, 0, 0, 0, 0, 0)
    if error:
        kind, text, time = (*error, 10)[:3]
        raised = {"type": kind, "text": text, "stack": IN_BARRIER[kind != "RuntimeError" :]}
        state += json.dumps(raised | {"time": time, "step": step, "phase": 2}).encode()
    told = [{"kind": k, "number": n, "time": 20, "kills": kills} for k, n, kills in parent]
    stem.with_suffix(".state").write_bytes(state)
    for suffix, content in {".jsonl": [start, BEAT, *lines], ".exit": told}.items():
        stem.with_suffix(suffix).write_text("".join(f"{json.dumps(line)}\n" for line in content))
    return stem


def ending_of(folder, code="1", **notes):
    for name, text in ({"exit": code} | notes).items():
        (folder / name).write_text(text)
    list((records := Records(folder)).read())
    return find_ending(records)


@pytest.mark.parametrize("kills", [0, 1])
def test_killed_for_memory_is_said_only_if_the_cgroup_counted_it(tmp_path, kills):
    write(tmp_path, 0, error=(*ECHO, 1))  # by a clock that is behind
    write(tmp_path, 1, parent=[("ended", -9, kills)])
    write(tmp_path, 2, parent=[("sent", 15, 0), ("sent", 9, 0), ("ended", -9, 0)])
    ending = ending_of(tmp_path)
    assert (
        ending.lines[0]
        == "The job failed at step 8. Rank 1 on node1 went first, by SIGKILL in forward."
    )
    assert ending.lines[1:] == [f"It {'was killed for memory, and ' if kills else ''}held 3.2 GB."]


def test_the_counters_of_this_process_can_be_read():
    assert memory.held()[0] > 1 << 20
    assert memory.room() > 0
    assert memory.kills() >= 0


def test_with_no_parent_to_tell_the_one_rank_that_left_no_trace_is_named(tmp_path):
    for rank in range(3):
        write(tmp_path, rank, error=ECHO if rank != 2 else None)
    assert ending_of(tmp_path).rank == 2


def test_of_several_that_left_no_trace_none_is_blamed(tmp_path):
    for rank in range(3):
        write(tmp_path, rank, error=ECHO if rank == 0 else None)
    ending = ending_of(tmp_path)
    assert ending.rank is None
    assert "can't tell which rank went first" in ending.lines[0]


@pytest.mark.parametrize(
    ("hosts", "steps", "first"), [("ab", (8, 8), None), ("aa", (8, 8), 1), ("ab", (7, 8), 0)]
)
def test_two_errors_are_ordered_by_step_or_by_one_clock_and_else_not(tmp_path, hosts, steps, first):
    write(tmp_path, 0, size=2, host=hosts[0], step=steps[0], error=("KeyError", "x", 11))
    write(tmp_path, 1, size=2, host=hosts[1], step=steps[1], error=("ValueError", "y", 10))
    ending = ending_of(tmp_path)
    assert ending.rank == first
    assert all(error in " ".join(ending.lines) for error in ("KeyError", "ValueError"))


def test_many_like_errors_are_one_line(tmp_path):
    for rank in range(200):
        write(tmp_path, rank, size=200, error=("IndexError", f"index {rank} is out of range"))
    (line,) = ending_of(tmp_path).lines
    assert "All ranks failed alike: IndexError" in line


def test_a_host_that_saw_only_echoes_blames_none_of_its_ranks(tmp_path):
    write(tmp_path, 0, error=ECHO)
    ending = ending_of(tmp_path)
    assert ending.rank is None
    assert ending.lines[0].endswith("It may be among ranks 1, 2.")


def test_a_host_does_not_say_that_all_is_well_of_ranks_that_it_did_not_see(tmp_path):
    write(tmp_path, 0, {"kind": "end"})
    assert ending_of(tmp_path, "0").lines[0].startswith("The ranks that were seen ended well")


def test_a_restart_that_ended_well_tells_of_the_attempt_before_it(tmp_path):
    write(tmp_path, 0, size=2, error=ECHO)
    write(tmp_path, 1, size=2, error=("ValueError", "y"))
    for rank in range(2):
        write(tmp_path, rank, {"kind": "end"}, size=2)
    first, second = ending_of(tmp_path, "0").lines
    assert first == "The job ended well, after 7 step(s)."
    assert second.startswith("An earlier attempt failed at step 8. Rank 1 on node1 went first")


def test_a_ranks_helper_that_fails_is_no_rank(tmp_path):
    write(tmp_path, 0, {"kind": "end"}, size=1)
    write(tmp_path, 0, size=1, error=("ValueError", "y"), has_joined=False)
    helper = tmp_path / "node0-101-0.jsonl"
    helper.write_text(helper.read_text().replace('"parent": 1,', '"parent": 100,'))
    assert ending_of(tmp_path, "0").lines == ["The job ended well, after 7 step(s)."]


def test_a_schedulers_signal_blames_no_rank(tmp_path):
    for rank in range(3):
        write(
            tmp_path, rank, error=ECHO if rank else None, parent=[("ended", 1 if rank else -15, 0)]
        )
    ending = ending_of(tmp_path, "143", signal="SIGTERM")
    assert ending.lines[0].startswith("The job was ended by SIGTERM")
    assert not ending.has_failed


def test_the_reader_gives_the_verdict_if_the_prefix_was_killed_too(tmp_path, capsys):
    write(folder := tmp_path / "records/start", 0, size=1, error=("ValueError", "<b>\x1b[2J"))
    (folder / "options").write_text('{"skip_checks": []}')
    for path in (folder, *folder.iterdir()):
        os.utime(path, (1, 1))
    assert cli("incidents", tmp_path, "--html") == 0
    assert capsys.readouterr().out.startswith(
        "The job failed at step 8. Rank 0 on node0 went first: ValueError: <b>\\x1b[2J, in main"
    )
    assert "<b>\\x1b" not in (tmp_path / "incidents.html").read_text()


def test_a_line_is_read_once_whole_and_across_a_rotation(tmp_path):
    path = (stem := write(tmp_path, 0)).with_suffix(".jsonl")
    record, line = Record(stem), json.dumps({"kind": "notice", "text": "a"}) + "\n"
    assert len(list(record.read())) == 2
    with path.open("a") as file:
        file.write(line + line[:9])
        file.flush()
        assert len(list(record.read())) == 1
        file.write(line[9:])
    path.rename(stem.with_suffix(".older"))
    path.write_text(line * 3)
    assert len(list(record.read())) == 4
    assert list(record.read()) == []
    assert record.damaged_lines == 0


MODEL = {"kind": "model", "id": "m", "key": "k", "title": "t", "how": "h", "peers": None}
MODEL |= {"has_copies": True, "names": ["w"], "sizes": [4], "hidden": {}, "measures": True}
JUNK = [
    b"\0" * 100,
    b"[" * 100_000 + b"\n",
    b"x" * 3 * MOST_LINE_BYTES,
    b'{"kind": "start", "format": 2}\n{"kind": "beat", "time": NaN}\n[]\n\xff\n',
    json.dumps(BEAT | {"seconds": [0] * 7, "sample": {"device": [1, 99]}, "patience": 1}).encode()
    + b"\n",
    *(
        "".join(f"{json.dumps(line)}\n" for line in lines).encode()
        for widths in ({}, {"drift": 9}, {"divergence": 11, "repeats": 1})
        for lines in [
            [
                MODEL | {"widths": widths},
                {"kind": "step", "model": "m", "step": 1, "figures": "/" * 400},
            ]
        ]
    ),
]


@pytest.mark.parametrize("seed", range(len(JUNK) + 12))
def test_no_record_crashes_the_reader(tmp_path, capsys, seed):
    draw, folder = random.Random(seed), tmp_path / "records/start"
    write(folder, 0, size=2, error=ECHO)
    stem = write(folder, 1, size=2, parent=[("ended", -9, 0)])
    (folder / "options").write_text('{"skip_checks": []}')
    if seed < len(JUNK):
        with stem.with_suffix(".jsonl").open("ab") as file:
            file.write(JUNK[seed])
    else:
        path = stem.with_suffix([".state", ".jsonl", ".exit", ".fault"][seed % 4])
        path.unlink(missing_ok=True)
        [path.mkdir, lambda: os.mkfifo(path), lambda: path.write_bytes(draw.randbytes(999))][
            seed % 3
        ]()
    (folder / "exit").write_text("1")
    assert cli("incidents", tmp_path) == 0
    assert capsys.readouterr().out.startswith("The job failed")


def beats(held=lambda step: 0, seconds=lambda step: 0.1, values=lambda step: 1, room=64 << 30):
    totals, found = [0.0] * 7, []
    for step in range(1, 2001):
        lap = [0, seconds(step) - 0.05, 0.02, 0.03, seconds(step), values(step), 1]
        totals = [total + own for total, own in zip(totals, lap, strict=True)]
        if step % 10 == 0:
            own = {"steps": step, "memory": [(1 << 30) + int(held(step)), 0, 0], "seconds": totals}
            found.append(Beat(**BEAT | own | {"room": room - int(held(step))}))
    return found


def trends_in(found):
    """As they would be looked for while the job runs."""
    each = (i for end in range(1, len(found), 3) for i in find_trends(found[:end], 1, "h", 1))
    return list({incident.kind: incident for incident in reversed(list(each))}.values())


MB, NOISE = 1e6, random.Random(0)


@pytest.mark.parametrize(
    "healthy",
    [
        {"held": lambda step: 5 * MB * min(step, 120)},  # an allocator's cache
        {"held": lambda step: 2 * MB * min(step, 1500)},  # a loader's, in one epoch
        {"held": lambda step: 9000 * MB * (1 - 0.75 ** (step / 200))},  # its shard is reshuffled
        {"held": lambda step: 900 * MB * (step > 500) + 900 * MB * (step > 900)},  # compiling
        {"held": lambda step: 800 * MB * step**0.1},
        {"held": lambda step: 0.05 * MB * step},  # which will not matter
        {"seconds": lambda step: 0.1 if step < 800 else 0.5},  # a neighbour has come
        {"seconds": lambda step: 0.1 + step / 1000, "values": lambda step: step},  # a curriculum
        {"seconds": lambda step: 0.1 + 20 * (step % 400 == 0)},  # saving
        {"seconds": lambda step: NOISE.uniform(0.06, 0.4) * (1 + step // 150 % 3)},
    ],
)
def test_what_levels_off_or_has_a_reason_is_no_trend(healthy):
    assert trends_in(beats(**healthy)) == []


def test_a_leak_is_told_with_when_it_will_run_out():
    (incident,) = trends_in(beats(held=lambda step: 4.2 * MB * step, room=10 << 30))
    assert incident.kind == "memory"
    assert "has grown by 4.2 MB a step since step 10. At that rate it runs out near step 2," in str(
        incident
    )


def test_steps_that_keep_getting_slower_are_told_with_their_phase():
    (incident,) = trends_in(beats(seconds=lambda step: 0.1 + step / 4000))
    assert incident.kind == "slowing"
    assert str(incident).endswith("most of it between steps.")
