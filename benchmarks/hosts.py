"""Hosts on a network of their own, as network namespaces of this machine. They need root and iproute2."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Host:
    address: str = "127.0.0.1"
    name: str = ""
    """Of its namespace. This machine has none."""

    def command(self, *words: object) -> list[str]:
        # `ip netns exec` would mount a /sys without the control groups, which slurmd reads.
        return [*(["nsenter", f"--net=/run/netns/{self.name}"] if self.name else []), *map(str, words)]


HERE = Host()


@contextmanager
def network(count: int) -> Iterator[list[Host]]:
    """The first host holds the switch. None has a route elsewhere, and all see this machine's files."""
    hosts = [Host(f"10.77.0.{number + 1}", f"td{os.getpid()}-{number}") for number in range(count)]
    with ExitStack() as stack:
        for host in hosts:
            _ip(f"netns add {host.name}")
            stack.callback(_ip, f"netns delete {host.name}")
            _ip(f"-n {host.name} link set lo up")
        head, *others = hosts
        # A bridge would take the address of one of its ports, and change it when that is unplugged.
        _ip(f"-n {head.name} link add eth0 address 02:00:00:00:00:01 type bridge")
        for host in others:
            _ip(f"-n {head.name} link add {host.name} up type veth peer name eth0 netns {host.name}")
            plug(head, host)
        for host in hosts:
            _ip(f"-n {host.name} address add {host.address}/24 dev eth0")
            _ip(f"-n {host.name} link set eth0 up")
        yield hosts


def plug(head: Host, host: Host) -> None:
    _ip(f"-n {head.name} link set {host.name} master eth0")


def cut_off(head: Host, host: Host) -> None:
    """Its packets vanish, and neither end is told."""
    _ip(f"-n {head.name} link set {host.name} nomaster")


def _ip(arguments: str) -> None:
    subprocess.run(["ip", *arguments.split()], check=True)
