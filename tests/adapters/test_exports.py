"""A model that holds our hooks can be exported and transformed, and trains on afterwards."""

import copy
import pickle
from itertools import product

import pytest
import torch
from torch.func import functional_call, grad, vmap
from torch.fx.experimental.proxy_tensor import make_fx

from dist_medoid import attach

import reducing
from grids import slow_except
from ranks import on_ranks
from warning_filters import filtered

X = torch.ones(2, 16)


def per_sample_gradients(model):
    weights = {name: weight.detach() for name, weight in model.named_parameters()}
    gradient = grad(lambda weights, row: functional_call(model, weights, (row,)).sum())
    return vmap(gradient, (None, 0))(weights, X)["3.bias"].tolist()


def inside_a_whole_graph(model):
    return torch.compile(lambda x: 2 * model(x), fullgraph=True, backend="eager")(X).tolist()


def saved_whole(model):
    return pickle.loads(pickle.dumps(model))


def hook_ids(model):
    """Another process draws the same ones for its own hooks."""
    return [[*table] for m in model.modules() for name, table in vars(m).items() if "hooks" in name]


def unhooked_copy(model):
    """The model keeps the handle of a hook of its own, and the copy's must act on the copy."""
    model.doubling = model.register_forward_hook(lambda _module, _args, outputs: 2 * outputs)
    (twin := copy.deepcopy(model)).doubling.remove()
    return twin(X).tolist(), model(X).tolist()


USES = {
    "script": lambda model: torch.jit.script(model)(X).tolist(),
    "script a copy": lambda model: torch.jit.script(copy.deepcopy(model))(X).tolist(),
    "script a saved one": lambda model: torch.jit.script(saved_whole(model))(X).tolist(),
    "a saved one's hooks": lambda model: hook_ids(saved_whole(model)),
    "unhook a copy": unhooked_copy,
    "trace": lambda model: torch.jit.trace(model, X)(X).tolist(),
    "export": lambda model: len(torch.export.export(model, (X,), strict=True).graph.nodes),
    "make_fx": lambda model: make_fx(model)(X).code,
    "torch.func": per_sample_gradients,
    "compile": inside_a_whole_graph,
}


def used_midway(_rank, use):
    stock, job = reducing.ByHand(), reducing.ByHand()
    with filtered("ignore"):  # that one process has no protection
        handle = attach(job.model, watch_only=True)
    with filtered("always") as said:
        stocks, ours = (
            (USES[use](each.run(2).model.eval()), each.run(2).result()) for each in (stock, job)
        )
    assert ours == stocks
    return handle.steps, handle.incidents, [w.message for w in said if "dist_medoid/" in w.filename]


@pytest.mark.parametrize(
    ("use", "ranks"),
    slow_except(product(USES, [1, 2]), *product(USES, [1]), ("script", 2), ("compile", 2)),
)
def test_it_gives_what_it_would_unwatched(use, ranks):
    assert on_ranks(used_midway, ranks, use) == [(4, [], [])] * ranks


def test_one_process_says_that_it_cant_see_into_a_compiled_function():
    with pytest.warns(UserWarning, match="one process has nothing to compare"):
        handle = attach((job := reducing.Wrapped()).model, watch_only=True)
    with filtered("error"):
        job.run(12)
    job.loss = torch.compile(job.loss, fullgraph=True, backend="eager")
    with pytest.warns(UserWarning, match="these steps are not watched"):
        job.run(12)
    assert handle.steps == 12
