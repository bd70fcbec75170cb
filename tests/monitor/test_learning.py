"""Batches that repeat, weights that never learn, and the names of samples."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler

import dist_medoid
from dist_medoid._app.incidents.contents import FolderContents
from dist_medoid._model.batches.samples import follow_loaders, names_of

from helpers import cli
from jobs import wrap
from ranks import on_ranks


def epochs(rank, replicas, sets_epoch, is_constant=False):
    torch.manual_seed(0)
    data = torch.ones(96, 8) if is_constant else torch.randn(96, 8)
    handle = dist_medoid.attach(model := wrap(nn.Linear(8, 2), "ddp"), "guard")
    sampler = DistributedSampler(data, replicas, rank * replicas // dist.get_world_size())
    for epoch in range(6):
        sampler.set_epoch(epoch * sets_epoch)
        for x in DataLoader(data, 24 // replicas, sampler=sampler):
            model(x).sum().backward()
    return [
        (i.rank, str(i).split(": ")[1].partition(".")[0])
        for i in handle.incidents
        if i.kind == "repeated"
    ]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ((4, True), []),
        ((4, False), ["the batches repeat in the same order, every 4 steps"]),
        ((1, True), ["all ranks get the same batches"]),
        ((2, True), ["ranks 0, 1 get the same batches, and so do 1 more group(s) of ranks"]),
        ((1, False, True), []),
    ],
)
def test_repeated_batches_are_told_of_once(arguments, said):
    assert on_ranks(epochs, 4, *arguments)[0] == [(None, text) for text in said]


class Casting(nn.Linear):
    def forward(self, x):
        return super().forward(x.float())


def narrow_inputs(rank, dtype):
    torch.manual_seed(rank)
    handle = dist_medoid.attach(model := wrap(Casting(8, 2), "ddp"), "guard")
    for _ in range(40):
        model(torch.randint(2, (16, 8)).to(dtype)).sum().backward()
    return [i for i in handle.incidents if i.kind == "repeated"], handle.coverage["repeats"]


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.bfloat16, torch.float32])
def test_batches_of_narrow_types_are_told_apart(dtype):
    assert on_ranks(narrow_inputs, 4, dtype)[0] == ([], "on, and has checked 40 step(s).")


class Net(nn.Module):
    def __init__(self, how):
        super().__init__()
        self.how, self.step = how, 0
        self.blocks = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))
        self.expert, self.head = nn.Linear(8, 8), nn.Linear(8, 4)

    def forward(self, x):
        h = self.blocks[0](x)
        h = self.blocks[1](h.detach() if self.how == "detached" else h)
        if self.how != "rare expert" or self.step % 47 == 0:
            h = h + self.expert(h) * (self.how != "late gate" or self.step > 80)
        return self.head(h)


def learning(rank, how, adapter="ddp", steps=100):
    torch.manual_seed(0)
    net = Net(how).to(torch.bfloat16 if how == "rounded away" else torch.float32)
    net.expert.requires_grad_(how != "frozen")
    model = wrap(net, adapter, **{"find_unused_parameters": True} if adapter == "ddp" else {})
    handle = dist_medoid.attach(model, "guard", on_suspect="ignore")
    rest = [*net.blocks.parameters(), *net.head.parameters()]
    rates = {"rate of zero": 0.0, "rounded away": 1e-9}
    groups = [{"params": rest}, {"params": net.expert.parameters(), "lr": rates.get(how, 0.01)}]
    optimizer = torch.optim.SGD(groups[: 1 if how == "left out" else 2], 0.01)
    torch.manual_seed(rank)
    for net.step in range(1, steps + 1):
        if how == "warm-up":
            optimizer.param_groups[1]["lr"] = 1e-14 * 1.3**net.step
        if how == "thawed":
            net.expert.requires_grad_(net.step > 60)
        optimizer.zero_grad()
        x = torch.randn(16, 8, dtype=net.head.weight.dtype)
        (model(x) - x[:, :4]).square().mean().backward()
        optimizer.step()
    return [incident for incident in handle.incidents if incident.kind == "untrained"]


@pytest.mark.parametrize(
    ("how", "adapter", "steps", "layer", "text"),
    [
        ("detached", "ddp", 30, "blocks.0", "no gradient reaches the weights blocks.0.weight"),
        ("detached", "fsdp", 30, "blocks.0", "no gradient reaches"),
        ("left out", "ddp", 60, "expert", "no optimizer holds them"),
        ("left out", "fsdp", 60, "expert", "no optimizer holds them"),
        ("rounded away", "ddp", 60, "expert", "have not changed in 50 steps"),
    ],
)
def test_weights_that_never_learn_are_named_once(how, adapter, steps, layer, text):
    (incident,) = on_ranks(learning, 2, how, adapter, steps)[0]
    assert incident.rank is None, str(incident)
    assert incident.layer == layer, str(incident)
    assert text in str(incident), str(incident)


@pytest.mark.parametrize(
    "how", ["frozen", "thawed", "warm-up", "rare expert", "late gate", "rate of zero"]
)
def test_what_is_meant_to_rest_is_no_finding(how):
    assert on_ranks(learning, 2, how)[0] == []


class Rows(nn.Module):
    def __init__(self, how):
        super().__init__()
        self.how, self.recurrent, self.head = how, nn.RNN(8, 8), nn.Linear(8, 2)

    def forward(self, x):
        if self.how == "list of images":
            return self.head(torch.stack(x).mean((1, 2)))
        return self.head(self.recurrent(x)[0] if self.how == "time first" else x.flatten(0, -2))


def wild_sample(how, folder=None):
    """Sample 5 of each chunk's 6 is wild in chunk 1, in steps 4 and 12."""
    handle = dist_medoid.chunked(model := Rows(how), 4, "guard", audit_every=100, incidents=folder)
    for step in range(1, 13):
        for (chunk,) in handle.split(torch.arange(4)):
            x, weights = torch.randn(6, 3, 8, 8), torch.ones(6)
            weights[5] = 1000 if int(chunk) == 1 and step in (4, 12) else 1
            handle.name_samples(
                [f"{int(chunk)}/{row}" for row in range(5 if how == "too few names" else 6)]
            )
            if how == "list of images":
                outputs = model(list(x))
            elif how == "time first":
                outputs = model(x[:, 0].transpose(0, 1)).transpose(0, 1)
            else:
                outputs = model(x[:, 0])
                outputs = outputs + model(x[:, 1]) if how == "two columns" else outputs
            (weights * (outputs.reshape(6, -1) - 1).square().mean(1)).mean().backward()
    return [(incident.rows, incident.samples) for incident in handle.incidents]


@pytest.mark.filterwarnings("ignore:nothing will look")
@pytest.mark.parametrize(
    ("how", "rows", "samples"),
    [
        ("tokens flattened", (5,), ("1/5",)),
        ("two columns", (5,), ("1/5",)),
        ("list of images", (5,), ("1/5",)),
        ("time first", (), tuple(f"1/{row}" for row in range(6))),
        ("too few names", (), tuple(f"1/{row}" for row in range(5))),
    ],
)
def test_a_row_and_its_name_are_right_or_absent(how, rows, samples):
    assert wild_sample(how) == [(rows, samples)] * 2


@pytest.mark.filterwarnings("ignore:nothing will look")
def test_the_reader_lists_a_repeat_offender_first(tmp_path, capsys):
    wild_sample("tokens flattened", tmp_path)
    assert [entry.samples for entry in FolderContents.read(tmp_path).entries] == [["1/5"]] * 2
    assert cli("incidents", tmp_path) == 0
    assert capsys.readouterr().out.startswith(
        "Look at sample 1/5: it went wrong 2 times, at steps 4, 12.\n\n"
    )


@pytest.mark.parametrize("names", ["abc", 3, torch.ones(2, 2)], ids=str)
def test_names_that_are_not_one_a_row_are_refused(names):
    with pytest.raises(TypeError, match="an index or a string for each row"):
        dist_medoid.chunked(nn.Linear(2, 2), 4, "guard").name_samples(names)


def loaded(_rank, workers):
    follow_loaders()
    data = [{"x": torch.randn(300), "mask": torch.ones(3), "id": index} for index in range(40)]
    loader = DataLoader(data, 4, shuffle=True, num_workers=workers, persistent_workers=workers > 0)
    next(iter(loader))  # an epoch that is cut short
    batches = list(loader)
    found = [names_of([batch["x"].half(), batch["mask"]]) for batch in batches]
    unknown = [names_of(tensors) for tensors in ([batches[0]["mask"]], [batches[0]["x"].flip(0)])]
    return found == [batch["id"].tolist() for batch in batches], unknown


@pytest.mark.parametrize("workers", [0, 2])
def test_a_loaders_batch_is_known_by_its_values_or_not_at_all(workers):
    assert on_ranks(loaded, 1, workers, fresh=True) == [(True, [None, None])]
