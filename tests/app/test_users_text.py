"""What a user typed stays text, in a batch script and on the terminal."""

import json
import re

import pytest

from dist_medoid._app.experiments.comparison import slug

from helpers import QUICK, cli

FLAGS = ["partition", "account", "qos", "mem", "constraint", "gpu-type", "out", "time"]
FLAGS += ["sbatch-arg=--comment", "srun-arg=--comment"]
NAME = "red\x1b[31m\x9b2J\r\u202e\nforged"
SHOWN = r"red\x1b[31m\x9b2J\r\u202e\nforged"
CONTROL = "[\x1b\x9b\r\u202e]|\nforged"


@pytest.mark.parametrize("source", ["train", "demo", "doctor", __file__])
@pytest.mark.parametrize("flag", FLAGS)
def test_a_line_break_never_reaches_a_batch_script(capsys, source, flag):
    assert cli("submit", source, "--dry-run", "--gpus-per-node=1", f"--{flag}=a\necho MARK\n#") == 2
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert printed.out == ""
    assert r"a\necho MARK\n#" in line


def test_nor_does_one_from_a_file_or_the_working_directory(tmp_path, monkeypatch, capsys):
    (site := tmp_path / "site.toml").write_text(r'qos = "a\recho MARK"')
    assert cli("submit", "train", "--dry-run", "--cluster", site) == 2
    (here := tmp_path / "a\necho MARK").mkdir()
    monkeypatch.chdir(here)
    assert cli("submit", "train", "--dry-run") == 2
    assert capsys.readouterr().err.count("control character") == 2


def test_setup_is_shell_and_may_have_several_lines(capsys):
    assert cli("submit", "train", "--dry-run", "--setup=if true; then\n\techo MARK\nfi") == 0
    assert "\n\techo MARK\n" in capsys.readouterr().out


def test_names_reach_the_terminal_and_the_report_spelled_out(tmp_path, capsys):
    name, out = json.dumps(NAME), tmp_path / "out"
    (study := tmp_path / "study.toml").write_text(
        f"name = {name}\nmethods = [{{name = {name}}}]\nconditions = [{{name = {name}}}]"
    )
    flags = [study, *QUICK, "--steps=1", "--out", out]
    assert (
        cli("train", *QUICK, "--steps=1", "--out", out / f"{slug(NAME)}/{slug(NAME)}/seed-0") == 0
    )
    for command, code in [
        (["compare", *flags], 0),
        (["compare", *flags, "--rule=mediod"], 2),
        (["compare", *flags, "--methods=other"], 2),
        (["submit", *flags, "--dry-run", "--seeds=1"], 0),
        (["status", out], 0),
        (["submit", __file__, "--dry-run", "--", NAME], 0),
    ]:
        capsys.readouterr()
        assert cli(*command) == code
        printed = "".join(capsys.readouterr())
        assert SHOWN in printed, command
        assert not re.search(CONTROL, printed), command
    for suffix in ("md", "csv", "html"):
        assert not re.search(CONTROL, (out / f"report.{suffix}").read_text())


@pytest.mark.parametrize("command", [["status"], ["train"], ["train", "--config"]])
def test_errors_spell_out_escape_codes(capsys, command):
    assert cli(*command, "\x1b[2J") == 2
    assert r"\x1b[2J" in capsys.readouterr().err
