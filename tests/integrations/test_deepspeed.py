"""DeepSpeed is refused by name, whether it comes before or after us."""

import copy
import pickle
import sys
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from dist_medoid import attach, chunked

from ranks import mlp, on_ranks


class Engine(nn.Module):
    """What we rely on in DeepSpeed 0.20's `DeepSpeedEngine`."""

    def __init__(self, model):
        super().__init__()
        self.module = model
        for module in model.modules():
            if hasattr(module, "set_deepspeed_parallelism"):
                module.set_deepspeed_parallelism(False)

    def __getattr__(self, name):
        inner = super().__getattr__("module")
        return inner if name == "module" else getattr(inner, name)


def refused():
    return pytest.raises(TypeError, match=r"DeepSpeed is not supported.*fully_shard")


def in_either_order(initialize):
    for model in (mlp(), torch.compile(mlp())):
        engine = initialize(model)
        with refused():
            attach(engine)
        with refused():
            chunked(engine, 4)
    with refused():
        attach(DistributedDataParallel(initialize(mlp())))
    with pytest.raises(TypeError, match="Under DeepSpeed neither helps"):
        attach(engine.module)

    for protect in (lambda m: attach(DistributedDataParallel(m), "guard"), lambda m: chunked(m, 4)):
        protect(model := mlp())
        with refused():
            initialize(model)
        assert b"dist_medoid" not in pickle.dumps(model)
        assert initialize(twin := copy.deepcopy(model)).module is twin


def with_a_stand_in(rank):
    # Not `mock.patch.dict`, which would also drop the modules that are imported meanwhile.
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "deepspeed", SimpleNamespace(DeepSpeedEngine=Engine))
        in_either_order(Engine)


def test_deepspeed_is_refused_on_every_rank():
    on_ranks(with_a_stand_in, 2)


def test_it_is_refused_in_one_process_too(monkeypatch):
    monkeypatch.setitem(sys.modules, "deepspeed", SimpleNamespace(DeepSpeedEngine=Engine))
    with refused():
        attach(Engine(mlp()))
