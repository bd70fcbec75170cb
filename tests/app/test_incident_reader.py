"""`dist-medoid incidents`, on folders that the library wrote."""

import base64
import io
import json
import math
import re
import shutil
from html.parser import HTMLParser

import pytest
import torch
from PIL import Image
from torch import nn

import dist_medoid
from dist_medoid._config import Config
from dist_medoid._incident import Incident
from dist_medoid._monitor.context import JobContext
from dist_medoid._monitor.findings import Publication
from dist_medoid._monitor.sinks.folder import IncidentFolder

from helpers import ROOT, cli

STORED = ROOT / "tests/fixtures/incidents-format-1"
WORDS = ["[PAD]", "[UNK]", "my", "card", "<script>alert(1)</script>", "&amp;"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def pictures(self, tag):
        links = [own.get("src") or own["href"] for name, own in self.tags if name == tag]
        return [Image.open(io.BytesIO(base64.b64decode(link.split(",")[1]))) for link in links]

    def assert_self_contained(self):
        links = [own[key] for _, own in self.tags for key in ("src", "href") if key in own]
        assert all(link.startswith(("#", "data:image/png")) for link in links)
        assert not {"script", "link", "iframe"} & {tag for tag, _ in self.tags}


def train_with_a_bad_row(folder, model, batch):
    handle = dist_medoid.chunked(model, 4, "guard", audit_every=100, incidents=folder)
    for step in range(1, 5):
        for (x,) in handle.split(batch(step == 3)):
            model(x).square().mean().backward()


def read(capsys, *arguments, code=0):
    assert cli("incidents", *arguments) == code
    return "".join(capsys.readouterr())


def test_pictures(tmp_path, capsys):
    def batch(is_bad):
        images = torch.randn(16, 3, 8, 8)
        images[6, 0, 2, 5] = math.nan if is_bad else 0
        return images

    train_with_a_bad_row(tmp_path, nn.Conv2d(3, 2, 3), batch)
    lines = read(capsys, tmp_path, "--html").splitlines()
    assert lines[0] == "Look at row 2 of rank 0's batch at step 3 (chunk 1)."
    page = Page(tmp_path / "incidents.html")
    page.assert_self_contained()
    (picture,), (heat,) = page.pictures("img"), page.pictures("image")
    assert picture.size == (8, 8)
    assert picture.getpixel((5, 2)) == (255, 0, 255)
    assert heat.height == 4
    assert heat.getpixel((2, 1)) == (0, 0, 0)


def test_a_batch_that_is_bad_throughout_is_shown_and_no_row_is_named(tmp_path, capsys):
    def batch(is_bad):
        images = torch.randn(16, 3, 8, 8)
        images[4:8] *= 1000 if is_bad else 1
        return images

    train_with_a_bad_row(tmp_path, nn.Conv2d(3, 2, 3), batch)
    first = read(capsys, tmp_path, "--html").splitlines()[0]
    assert first == "Look at the loss, and at the whole of rank 0's batch at step 3 (chunk 1)."
    assert len(Page(tmp_path / "incidents.html").pictures("img")) == 4


def test_text_is_decoded_and_escaped(tmp_path, capsys):
    from tokenizers import Tokenizer
    from tokenizers.models import WordLevel
    from transformers import PreTrainedTokenizerFast

    words = Tokenizer(WordLevel({word: index for index, word in enumerate(WORDS)}, "[UNK]"))
    PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(tmp_path / "words")
    model = nn.Sequential(nn.Embedding(6, 4), nn.Linear(4, 2))
    model[0].weight.data[4] = math.nan

    def batch(is_bad):
        tokens = torch.randint(2, 4, (16, 3))
        tokens[9] = torch.tensor([2, 4 if is_bad else 3, 5])
        return tokens

    train_with_a_bad_row(folder := tmp_path / "incidents", model, batch)
    read(capsys, folder, "--html", tmp_path / "page.html", "--tokenizer", tmp_path / "words")
    page = Page(tmp_path / "page.html")
    page.assert_self_contained()
    assert "my <script>alert(1)</script> &amp;" in page.text
    assert "can't load the" in read(capsys, folder, "--html", "--tokenizer", tmp_path, code=2)
    assert "add --html" in read(capsys, folder, "--tokenizer=words", code=2)


def test_512_ranks_with_awkward_names_make_a_small_page(tmp_path, capsys):
    hosts = ["<img src=x>\x1b[2J" if rank == 300 else f"node{rank // 8}" for rank in range(512)]
    job = JobContext(Config(512, incidents=tmp_path), [[place] for place in enumerate(hosts)], [])
    folder = IncidentFolder(job, "start", 0, None, speaks=True)
    for step in range(1, 1001):
        folder.note_step(step, (1 + 0.1 * torch.rand(512)).numpy())
    folder.add(Publication(Incident(7, "limited", 5, hosts[5], chunk=5)))
    folder.add(Publication(Incident(900, "audit", 300, hosts[300], "<b>", "device")))
    folder.close()
    printed = read(capsys, tmp_path, "--html")
    assert printed.startswith("Drain <img src=x>")
    assert "\x1b" not in printed
    page = Page(tmp_path / "incidents.html")
    page.assert_self_contained()
    assert page.pictures("image")[0].height == 512
    assert page.pictures("img") == []
    assert (tmp_path / "incidents.html").stat().st_size < 200_000


def test_a_stored_folder_gives_its_verdict_first_and_as_json(capsys):
    lines = read(capsys, STORED).splitlines()
    assert re.match(r"Drain node-c: at step 10, the device of rank 2 .* first in head", lines[0])
    assert lines[1] == "Look at row 13 of rank 1's batch at step 3."
    stored = json.loads(read(capsys, STORED, "--json"))
    assert stored["format"] == 1
    assert stored["verdict"]["hosts"] == ["node-c"]
    (data,) = stored["verdict"]["data"]
    saved = torch.load(STORED / data["batch"], weights_only=True)
    assert saved["forwards"][0]["inputs"]["0"][data["rows"]].isnan().any()
    assert [incident["kind"] for incident in stored["incidents"]][:2] == ["non-finite", "audit"]


@pytest.mark.parametrize(
    "junk", [b"", b"{}", b"[" * 10**5, b'{"format": 1, "ratios": []}', b"\xff"]
)
def test_damaged_files_are_passed_over(tmp_path, capsys, junk):
    folder = shutil.copytree(STORED, tmp_path / "incidents")
    for path in (*folder.glob("heat-*"), *folder.glob("batches/*")):
        path.write_bytes(junk)
    with (folder / "incidents.jsonl").open("ab") as file:
        file.write(junk)
    printed = read(capsys, folder, "--html")
    assert printed.startswith("Drain node-c")
    assert ("1 damaged line" in printed) == bool(junk)
    assert "Drain node-c" in Page(folder / "incidents.html").text


@pytest.mark.parametrize(
    "number", [10**400, 10**30, 10**14, -1, 1e308, 0], ids=lambda n: str(n)[:9]
)
@pytest.mark.parametrize(
    "key", ["step", "rank", "chunk", "count", "last_step", "first_step", "steps_a_column", "rows"]
)
def test_absurd_numbers_crash_nothing(tmp_path, capsys, key, number):
    folder, change = shutil.copytree(STORED, tmp_path / "incidents"), {key: number}
    change = {key: [number]} if key == "rows" else change
    (heat,), lines = folder.glob("heat-*"), folder / "incidents.jsonl"
    heat.write_text(json.dumps(json.loads(heat.read_text()) | change))
    first = json.loads(lines.read_text().splitlines()[1])
    with lines.open("a") as file:
        print(json.dumps(first | {"id": first["id"] + "-again"} | change), file=file)
    assert read(capsys, folder, "--html").startswith("Drain node-c")
    assert "Drain node-c" in Page(folder / "incidents.html").text


def test_what_is_no_record_is_not_called_healthy(tmp_path, capsys):
    assert read(capsys, tmp_path).startswith("No incidents are recorded.\n\nNothing says what")
    assert "is not a folder" in read(capsys, tmp_path / "typo", code=2)
    (tmp_path / "notes.txt").touch()
    assert "holds no record" in read(capsys, tmp_path, code=2)
    (tmp_path / "incidents.jsonl").write_text('{"format": 2}')
    assert "has format 2" in read(capsys, tmp_path, code=2)


def verdict_of(tmp_path, capsys, chunks, incidents):
    job = JobContext(Config(chunks, incidents=tmp_path), [[(r, "h")] for r in range(chunks)], [])
    folder = IncidentFolder(job, "start", -1, None, speaks=True)
    folder.note_step(1, torch.ones(chunks).numpy())
    folder.note_coverage(99, {"causes": "off: a wrapper would reduce a replay's gradients."})
    for incident in incidents:
        folder.add(Publication(incident))
    folder.close()
    return read(capsys, tmp_path).partition("\n\n")[0].splitlines()


@pytest.mark.parametrize(("chunks", "lines"), [(2, 1), (64, 9)])
def test_like_incidents_are_one_line_only_if_spread_over_all_ranks(tmp_path, capsys, chunks, lines):
    found = [
        Incident(7 * n, "limited", n % 2, "h", cause="data", chunk=n % 2) for n in range(1, 10)
    ]
    verdict = verdict_of(tmp_path, capsys, chunks, found)
    assert len(verdict) == lines
    assert all(line.startswith("Look at" if lines > 1 else "9 large gradients") for line in verdict)


def test_the_reason_for_no_replay_is_the_true_one(tmp_path, capsys):
    (line,) = verdict_of(tmp_path, capsys, 2, [Incident(7, "limited", 1, "h", chunk=1)])
    assert line.endswith("not replayed, since a wrapper would reduce a replay's gradients.")


def test_nothing_is_said_twice_and_every_mark_leads_somewhere(tmp_path, capsys):
    slow = Incident(1, "slow", 1, "h", _seen="it is 30% slower")
    verdict_of(tmp_path, capsys, 2, [slow, Incident(1, "limited", 0, "h", _seen="too large")])
    printed = read(capsys, tmp_path, "--html")
    assert printed.count("it is 30% slower") == printed.count("too large") == 1
    assert "1 other incident(s) in" in printed
    html, page = (tmp_path / "incidents.html").read_text(), Page(tmp_path / "incidents.html")
    assert re.sub("<title>.*?</title>", "", html).count("it is 30% slower") == 1
    targets = {own["href"][1:] for tag, own in page.tags if tag == "a"}
    assert len(targets) == 2
    assert targets <= {own.get("id") for _, own in page.tags}


@pytest.mark.parametrize(("started", "has_failed"), [("120000", True), ("120001", False)])
def test_a_failure_is_the_last_incident_until_another_job_starts(
    tmp_path, capsys, started, has_failed
):
    ending = {"format": 1, "lines": ["The job failed."], "has_failed": True, "rank": 1, "step": 6}
    (tmp_path / "ending-20260101-120000-0000.json").write_text(json.dumps(ending))
    watched = {"format": 1, "step": 9, "checks": {}}
    (tmp_path / f"coverage-20260101-{started}-ffff.json").write_text(json.dumps(watched))
    found = json.loads(read(capsys, tmp_path, "--json"))
    assert found["verdict"]["text"] == ["The job failed." if has_failed else "No incidents."]
    kinds = [(each["kind"], each["rank"], each["step"]) for each in found["incidents"]]
    assert kinds == ([("failed", 1, 6)] if has_failed else [])
