"""Ranks that stay alive between a file's tests. Each call gets a new store and process group."""

import faulthandler
import gc
import math
import multiprocessing
import os
import pickle
import resource
import signal
import socket
import sys
import tempfile
import time
import traceback
from contextlib import contextmanager, suppress
from datetime import timedelta
from multiprocessing.connection import wait
from multiprocessing.util import Finalize
from pathlib import Path

import psutil
import torch.distributed as dist

from leaks import contained

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [
        "pytest",
        "torch",
        "torch._dynamo",
        "torch.distributed.fsdp",
        "torch.distributed.checkpoint",
        "torch._inductor.compile_fx",  # which even the backend "aot_eager" imports
        "dist_medoid._app.cli.commands",
        "dist_medoid._app.cli.parser",
        "dist_medoid._app.launch.torchrun",
    ]
)
MOST_IDLE = 16  # processes, in all pools
MOST_THREADS = 100  # a group that is still referred to keeps its threads and sockets
GRACE = 2  # seconds for the other ranks to fail too
PATIENCE = timedelta(seconds=120)

_idle = {}  # by size and preparation, the longest unused first


@contextmanager
def reserved_port():
    """A store may listen on it, and the kernel gives it to no test that runs beside us."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def environment_of(rank, size, port):
    return os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(size),
        "RANK": str(rank),
    }


def start_children_as_usual():
    """Or a rank's loader would start a fork server of its own, and import torch again."""
    multiprocessing.set_start_method(None, force=True)


@contextmanager
def borrowed(size, fresh=False, prepare=None):
    """A pool that is kept for the next test only if all went well.

    `prepare` is called on new ranks. They are then lent only to those who give the same function.
    """
    is_new = fresh or (size, prepare) not in _idle
    pool = Pool(size) if is_new else _idle.pop((size, prepare))
    try:
        if is_new and prepare:
            pool.call(prepare, (), None, math.inf)
        yield pool
    except BaseException:
        pool.close()
        raise
    if fresh or pool.is_worn():
        pool.close()
        return
    _idle[size, prepare] = pool
    while sum(size for size, _ in _idle) > MOST_IDLE:
        _idle.pop(next(iter(_idle))).close()


def close_idle_pools():
    while _idle:
        _idle.popitem()[1].close()


class Pool:
    def __init__(self, size):
        self.ranks = [Rank() for _ in range(size)]

    def call(self, function, arguments, backend, timeout):
        size, work = len(self.ranks), pickle.dumps((function, arguments))
        with reserved_port() as port:
            # Ours, as under torchrun: a rank that came before rank 0's would sleep and retry.
            _store = dist.TCPStore("127.0.0.1", port, is_master=True)
            for index, rank in enumerate(self.ranks):
                environment = environment_of(index, size, port)
                environment.update(LOCAL_RANK=str(index), LOCAL_WORLD_SIZE=str(size))
                environment.update(TORCHELASTIC_USE_AGENT_STORE="True")
                rank.send(environment, Path.cwd(), sys.path, backend, work)
            try:
                self._wait(timeout)
            except BaseException as interruption:  # such as the test's time-out
                interruption.__notes__ = [self._report()]
                raise
            if any(rank.result is None for rank in self.ranks):
                failed = any(rank.error for rank in self.ranks)
                headline = "a rank failed" if failed else f"timed out after {timeout} s"
                raise AssertionError(f"{headline}\n{self._report()}")
        return [pickle.loads(rank.result) for rank in self.ranks]

    def _wait(self, timeout):
        deadline = time.monotonic() + timeout
        while (busy := [rank for rank in self.ranks if rank.is_busy]) and (
            left := deadline - time.monotonic()
        ) > 0:
            # The exit code too, since a dead rank's children would hold its pipe open.
            wait([end for r in busy for end in (r.pipe, r.process.sentinel)], min(left, 60))
            for rank in busy:
                rank.receive()
                if rank.error:
                    deadline = min(deadline, time.monotonic() + GRACE)

    def _report(self):
        failed_first = sorted(enumerate(self.ranks), key=lambda pair: not pair[1].error)
        return "\n".join(f"rank {index}: {rank.account()}" for index, rank in failed_first)

    def is_worn(self):
        return any(psutil.Process(r.process.pid).num_threads() > MOST_THREADS for r in self.ranks)

    def close(self):
        for rank in self.ranks:
            rank.close()


class Rank:
    def __init__(self):
        self.pipe, theirs = CONTEXT.Pipe()
        descriptor, name = tempfile.mkstemp(".stacks")
        os.close(descriptor)
        self.stacks = Path(name)
        self.process = CONTEXT.Process(target=_serve, args=(theirs, self.stacks))
        self.process.start()
        theirs.close()
        # Also at exit, where multiprocessing would wait for the rank. A daemon can't have children.
        self.close = Finalize(self, _end, (self.process, self.pipe, self.stacks), exitpriority=0)
        self.result = self.error = None

    @property
    def is_busy(self):
        return self.result is None and self.error is None

    def send(self, *order):
        self.result = self.error = None
        with suppress(ConnectionError):  # `receive` says that it died
            self.pipe.send(order)

    def receive(self):
        with suppress(EOFError, ConnectionError):
            if self.pipe.poll():
                self.result, self.error = self.pipe.recv()
                return
        if not self.process.is_alive():
            self.error = f"exited with code {self.process.exitcode}\n{self.stacks.read_text()}"

    def account(self):
        if not self.is_busy:
            return self.error or "finished"
        with suppress(ProcessLookupError):
            os.kill(self.process.pid, signal.SIGQUIT)
        self.process.join(10)
        return f"still running\n{self.stacks.read_text()}"


def _end(process, pipe, stacks):
    process.kill()
    process.join()
    pipe.close()
    stacks.unlink()


def _serve(pipe, stacks):
    start_children_as_usual()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with stacks.open("w") as file, suppress(EOFError, ConnectionError):
        while True:
            _dump_stacks_to(file)
            order, modules = pipe.recv(), len(sys.modules)
            try:
                pipe.send((_obey(*order), None))
            except BaseException:
                pipe.send((None, traceback.format_exc()))
                pipe.recv()  # stay in the group, so that the others' stacks show where they wait
            gc.collect()
            if len(sys.modules) > modules:
                gc.freeze()  # or every later collection would go through what was imported


def _dump_stacks_to(file):
    """Anew for each call, since setting a signal's handler, even to what it was, undoes this."""
    faulthandler.disable()
    faulthandler.unregister(signal.SIGQUIT)
    signal.signal(signal.SIGQUIT, signal.SIG_DFL)  # a shell's background jobs ignore it
    faulthandler.enable(file)
    faulthandler.register(signal.SIGQUIT, file, chain=True)  # and then it ends the process


def _obey(environment, folder, path, backend, work):
    with contained(environment, folder, path):
        function, arguments = pickle.loads(work)
        if backend:
            dist.init_process_group(backend, timeout=PATIENCE)
        result = pickle.dumps(function(int(environment["RANK"]), *arguments))
    if dist.is_initialized():
        dist.barrier()
        dist.destroy_process_group()
    return result
