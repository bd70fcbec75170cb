import codecs
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest
import torch.distributed.run

from dist_medoid._app.cli.parser import build_parser, parse_arguments
from dist_medoid._app.launch.torchrun import to_flags
from dist_medoid._app.trainer.settings import Settings
from dist_medoid._rules.names import RULE_OPTIONS

from grids import slow_except
from helpers import BIN, QUICK, cli, shell, summary

HUGE, LONG = "9" * 400, "x" * 300


def test_the_library_works_without_the_commands_dependencies_and_they_say_so():
    missing = "matplotlib PIL pydantic scipy sklearn submitit torchvision tqdm wandb"
    code = f"""if True:
        import sys
        sys.modules.update(dict.fromkeys({missing.split()}))
        import torch, dist_medoid.__main__
        model = torch.nn.Linear(1, 1, bias=False)
        for rule in ("medoid", "guard"):
            for (x,) in dist_medoid.chunked(model, 3, rule).split(torch.tensor([1.0, 2.0, 3.0])):
                model(x).backward()
            print(model.weight.grad.item())
        dist_medoid.__main__.main(["doctor"])
    """
    result = shell("python", "-c", code, code=2)
    assert list(map(float, result.stdout.split())) == pytest.approx([2, 2])
    (line,) = result.stderr.splitlines()
    assert "pydantic" in line
    assert "dependencies" in line


def test_help_needs_no_torch_and_names_every_rule():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dist_medoid", "train", "--help"],
        capture_output=True,
        text=True,
        env=os.environ | {"COLUMNS": "400"},
    )
    assert " torch\n" not in result.stderr
    assert all(rule in result.stdout for rule in RULE_OPTIONS)


def test_torchrun_passes_every_flag_of_ours_through():
    ours = build_parser()._subparsers._group_actions[0].choices["train"]
    flags = [flag for action in ours._actions for flag in action.option_strings]
    assert len(flags) > 30
    for flag in flags:
        arguments = ["train", flag, "1"]
        parsed = torch.distributed.run.parse_args(["-m", "dist_medoid", *arguments])
        assert parsed.training_script_args == arguments


def test_settings_survive_the_trip_through_flags():
    settings = Settings(clip=1e-7, augment=True, fault=("nan", "labels"), wandb_name="-a b=c")
    parsed = vars(build_parser().parse_args(["train", *to_flags(settings)]))
    assert (
        Settings.parse({k: v for k, v in parsed.items() if k in Settings.model_fields}) == settings
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--lr=-1"], "lr: should be greater than 0"),
        (["--lr=nan"], "finite"),
        (["--steps=many"], "steps: should be a valid integer"),
        (["--model=resnet_50"], "did you mean 'resnet50'"),
        (["--rule=mediod"], "did you mean 'medoid'"),
        (["--rule=median", "--exchange=sketch"], "per coordinate"),
        (["--fault=scale:chunk=4"], "from 0 to 3"),
        (["--fault=scale:factr=2"], "did you mean 'factor'"),
        (["--batch-size=4"], "too small for 4"),
        (["--batch-size=2000"], "1437 training samples"),
        (["--data=/no/such/folder"], "/no/such/folder"),
        (["--data-mirror=http://me:secret@127.0.0.1"], "no password"),
        (["--config=/no/such.toml"], "can't read /no/such.toml"),
        (["--ranks=3", "--chunks=4"], "one must divide the other"),
        (["--out=/dev/null/run"], "can't write /dev/null/run"),
        (["--stepz=1"], "did you mean --steps?"),
        (["--batch_size", "8"], "did you mean --batch-size?"),
        (["--learning-rate=1"], "did you mean --lr?"),
        (["--train-samples=2000"], "more than the 1437"),
        (["--resume"], "--resume; runs resume by themselves"),
        (["--resume_from_checkpoint", "last.pt"], "runs resume by themselves"),
        (["--num-workers=2"], "did you mean --workers?"),
        (["--pretrained"], "start from random weights"),
        (["--model=resnet18.a1_in1k"], "'resnet18.a1_in1k'; models that are given by name start"),
        (["--model=microsoft/resnet-50"], "give --model FILE.py:FUNCTION"),
        ([f"--fault=nan:start={HUGE}"], "is too large"),
        ([f"--rule=krum:faulty=-{HUGE}"], "is too large"),
        ([f"--fault=scale:factor={HUGE}"], "must be a finite number"),
        ([f"--warmup-steps={HUGE}"], "warmup_steps: should be at most"),
        (["--threads=3000000000"], "threads: should be less than"),
        ([f"--loss={LONG}:f"], "there is no module"),
        ([f"--loss={LONG}.py:f"], "there is no file"),
        ([f"--model={LONG}.py:f"], "there is no file"),
        ([f"--data={LONG}"], "name too long"),
        ([f"--out={LONG}"], "name too long"),
    ],
)
def test_a_bad_setting_gives_one_line_before_any_work(tmp_path, capsys, flags, message):
    assert cli("train", f"--out={tmp_path / 'run'}", *flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert "secret" not in line
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("command", [["compare"], ["status"], ["submit", "--dry-run"]])
def test_a_name_that_is_too_long_for_a_file(capsys, command):
    assert cli(*command, LONG) == 2
    assert "name too long" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["table.csv", "table.npy", ""])
def test_a_table_of_numbers_is_sent_to_a_function(tmp_path, capsys, name):
    (tmp_path / (name or "table.csv")).write_text("a,b\n1,2\n")
    assert cli("train", "--data", tmp_path / name) == 2
    assert "give --data FILE.py:FUNCTION" in capsys.readouterr().err


def test_none_unsets_the_faults_and_may_still_name_a_condition(tmp_path, capsys):
    (tmp_path / "run.toml").write_text('fault = "nan"\nsteps = 1')
    flags = ["--config", tmp_path / "run.toml", "--fault", "none", "--out", tmp_path]
    assert cli("train", *QUICK, *flags) == 0
    assert json.loads((tmp_path / "settings.json").read_text())["settings"]["fault"] == []
    (tmp_path / "study.toml").write_text(
        'methods = [{name = "a", only_in = "none"}]\n'
        'conditions = [{name = "none", fault = "none"}, {name = "other"}]'
    )
    assert cli("compare", tmp_path / "study.toml", "--dry-run") == 0
    assert "1 runs in" in capsys.readouterr().out


@pytest.mark.parametrize("flag", slow_except(["--lr=-1", "--data=/no/such/folder"], "--lr=-1"))
def test_under_torchrun_only_one_rank_speaks(flag):
    torchrun = ["--standalone", "--nproc-per-node=2", "-m", "dist_medoid", "train"]
    errors = shell("torchrun", *torchrun, flag, code=1).stderr
    assert sum(line.startswith("error: ") for line in errors.splitlines()) == 1
    assert "dist_medoid/_" not in errors


@pytest.mark.parametrize(
    "encode",
    [str.encode, lambda text: codecs.BOM_UTF8 + text.encode(), lambda text: text.encode("utf-16")],
)
def test_settings_files_as_windows_saves_them_with_flags_on_top(tmp_path, encode):
    config = tmp_path / "run.toml"
    config.write_bytes(
        encode(
            'format = 1\r\nsteps = 9\r\nweight-decay = 0.5\r\nfault = "nan:chunk=1"\r\nclip = 3\r\n'
        )
    )
    assert (
        cli("train", "--config", config, "--steps=2", "--clip=none", "--out", tmp_path / "run") == 0
    )
    stored = json.loads((tmp_path / "run/settings.json").read_text())["settings"]
    keys = ("steps", "weight_decay", "fault", "clip", "chunks")
    assert [stored[key] for key in keys] == [2, 0.5, ["nan:chunk=1"], None, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"batchsize = 3", "did you mean 'batch_size'"),
        (b"learning_rate = 0.1", "did you mean 'lr'"),
        (b"resume = true", "runs resume by themselves"),
        (b"rule = medoid  # the default\nlr = 1", 'write it as rule = "medoid"'),
        ("rule = \u201cmedoid\u201d".encode(), 'write it as rule = "medoid"'),
        (b"fault = [nan, labels]", 'write it as fault = ["nan", "labels"]'),
        (b"augment = True", "write it as augment = true"),
        (b"lr = 0,1", "write it as lr = 0.1"),
        (b"lr: 0.1", "write it as lr = 0.1"),
        (rb'data = "C:\Users"', r"write it as data = 'C:\Users'"),
        (b"lr = 1\nlr = 2\n", "(at line 2, column 7)\n"),
        (rb'loss = "a\u0000.py:f"', "loss holds a NUL character"),
        (rb'fault = ["\u0000"]', "fault holds a NUL character"),
        (b"steps = true", "steps takes a value"),
        (b"steps = = 3", "line 1"),
        (b"format = 2", "has format 2"),
        (b"\n# caf\xe9", "line 2, is not UTF-8"),
        (b"ranks = 0", "ranks: should be greater than 0"),
        pytest.param(b"fault = " + b"[" * 5000 + b"]" * 5000, "nested", id="deep arrays"),
        pytest.param(b"lr" + b".a" * 5000 + b" = 1", "nested", id="deep keys"),
        pytest.param(b"steps = " + b"9" * 5000, "not valid TOML", id="long number"),
        pytest.param(b"#" * 2**21, "1 MiB limit", id="oversized"),
    ],
)
def test_a_bad_settings_file_is_named(tmp_path, capsys, content, message):
    (config := tmp_path / "run.toml").write_bytes(content)
    assert cli("train", "--config", config) == 2
    errors = capsys.readouterr().err
    assert message in errors
    assert str(config) in errors


@pytest.mark.parametrize(
    "command", [["train"], ["compare", "demo"], ["submit", "train"], ["doctor"], ["synthetic"]]
)
def test_every_flag_is_a_key(tmp_path, command):
    parser = parse_arguments(command).parser
    keys = {action.dest for action in parser._actions} - {"help", "source", "config", "series"}
    defaults = {
        k: f.default for s in parser.get_default("schemas") for k, f in s.model_fields.items()
    }
    defaults |= {"ranks": 3, "seeds": [1], "methods": ["a"], "conditions": ["b"], "cluster": "c"}
    defaults |= {"local": True, "dry_run": True, "out": "d", "jobs": 2}
    values = {key: "none" if defaults[key] is None else defaults[key] for key in keys}
    (tmp_path / "all.toml").write_text(
        "\n".join(f"{k} = {json.dumps(v)}" for k, v in values.items())
    )
    arguments = vars(parse_arguments([*command, f"--config={tmp_path}/all.toml", "--out=e"]))
    assert keys <= arguments.keys()
    assert arguments["out"] == "e"
    assert arguments.get("ranks", 3) == 3


def test_a_tilde_is_home_in_every_path(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    monkeypatch.setenv("DIST_MEDOID_CACHE", "~/cache")
    home.mkdir()
    (home / "loss.py").write_text("def size(outputs, _): return outputs.square().mean()")
    (home / "run.toml").write_text('out = "~/run"\nsteps = 1\nloss = "~/loss.py:size"')
    (home / "site.toml").write_text('account = "lab"')
    (home / "study.toml").write_text('settings.ranks = 2\nmethods = [{name = "a"}]')
    for command in (
        ["train", *QUICK, "--config=~/run.toml"],
        ["status", "~/run"],
        ["submit", "~/study.toml", "--cluster=~/site.toml", "--dry-run", "--out=~/study"],
        ["submit", "~/loss.py", "--dry-run"],
        ["synthetic", "--runs=2", "--steps=2", "--out=~/synthetic"],
    ):
        assert cli(*command) == 0
    assert f"{home}/study/slurm" in capsys.readouterr().out
    assert all((home / name).is_dir() for name in ("cache", "run", "synthetic"))
    assert list(tmp_path.iterdir()) == [home]


def test_a_default_folder_keeps_its_name_across_releases():
    assert Settings(chunks=4).folder.name == "small-cnn-medoid-d2da9a06"


def test_a_log_gets_plain_lines_and_the_run_a_folder_of_its_own(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli("train", "--steps=4", "--eval-every=2") == cli("train", "--steps=4", "--seed=1") == 0
    errors = capsys.readouterr().err
    assert "step 2/4: loss" in errors
    assert "\r" not in errors
    assert [summary(run)["format"] for run in tmp_path.glob("runs/*")] == [1, 1]


def test_half_a_launchers_environment(monkeypatch, capsys):
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert cli("train") == 2
    assert "WORLD_SIZE is set, but not RANK" in capsys.readouterr().err


def test_a_terminal_gets_a_bar(tmp_path):
    import fcntl
    import struct
    import termios

    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    command = [BIN / "dist-medoid", "train", *QUICK, "--steps=30", "--out", tmp_path]
    screen = b""
    with subprocess.Popen(command, stderr=theirs), suppress(OSError):
        os.close(theirs)
        while text := os.read(ours, 4096):
            screen += text
    os.close(ours)
    assert b"/30 [" in screen
    assert b"step 30/30" not in screen
