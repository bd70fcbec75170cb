"""Private network namespaces joined by rate-limited links. Needs root and iproute2."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


def available() -> bool:
    return os.geteuid() == 0 and bool(shutil.which("ip") and shutil.which("tc"))


@contextmanager
def gigabit_hosts(count: int) -> Iterator[list[list[str]]]:
    """For each host on a 1 Gbit/s full-duplex switch, the prefix that runs a command on it."""

    def run(command: str) -> None:
        subprocess.run(command.split(), check=True)

    switch, *hosts = [f"dist-medoid-{os.getpid()}-{index}" for index in range(count + 1)]
    limit = "root tbf rate 1gbit burst 256kb latency 50ms"
    with ExitStack() as cleanup:
        for namespace in [switch, *hosts]:
            run(f"ip netns add {namespace}")
            cleanup.callback(run, f"ip netns delete {namespace}")
        run(f"ip -n {switch} link add name switch up type bridge")
        for index, host in enumerate(hosts, 1):
            run(f"ip -n {switch} link add port{index} type veth peer name eth0 netns {host}")
            run(f"ip -n {switch} link set port{index} master switch up")
            run(f"ip -n {host} address add 10.0.0.{index}/24 dev eth0")
            run(f"ip -n {host} link set eth0 up")
            run(f"ip -n {host} link set lo up")
            run(f"tc -n {host} qdisc add dev eth0 {limit}")
            run(f"tc -n {switch} qdisc add dev port{index} {limit}")
        yield [["ip", "netns", "exec", host, "env", "GLOO_SOCKET_IFNAME=eth0"] for host in hosts]
