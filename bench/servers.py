"""Starts the servers under test on free loopback ports, each pinned to a core."""

import contextlib
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0))
CLIENT_CORE, SERVER_CORE = CORES[0], CORES[-1]
COMMANDS: dict[int, list[str]] = {}  # that started each process, by its ID


@dataclass
class Server:
    """A port to send requests to, the process there, and the processes behind it."""

    name: str
    port: int
    pid: int
    behind: list[int]
    ports: list[int] = field(default_factory=list)  # of all a Cluster's nodes
    path: str = ""  # of its Unix socket


def cpu_seconds(pid: int) -> float:
    """User and system time of all of a process's threads."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def memory(server: Server, name: str) -> int:
    lines = Path(f"/proc/{server.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(name))


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def pinned(core: int, command: list[str]) -> list[str]:
    return ["taskset", "-c", str(core), *command]


@contextlib.contextmanager
def running(command: list[str], port: int, core: int = SERVER_CORE) -> Iterator[int]:
    """Gives the process ID once the port accepts connections."""
    with tempfile.TemporaryDirectory() as directory, tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(pinned(core, command), cwd=directory, stdout=log, stderr=log)
        COMMANDS[process.pid] = command
        try:
            deadline = time.monotonic() + 20
            while not accepts(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise SystemExit(f"{command[0]} did not start:\n{log.read()}")
                time.sleep(0.01)
            yield process.pid
        finally:
            process.kill()
            process.wait()


def socket_of(pid: int) -> str:
    """Each server has a Unix socket in its working directory."""
    return str(Path(f"/proc/{pid}/cwd").resolve() / "socket")


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def redis(*options: str, core: int = SERVER_CORE) -> Iterator[Server]:
    port = free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", *options]
    with running([*command, "--unixsocket", "socket"], port, core) as pid:
        yield Server("Redis", port, pid, [], path=socket_of(pid))


def cli(server: Server, *command: object) -> str:
    words = ["redis-cli", "-p", str(server.port), *map(str, command)]
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout


@contextlib.contextmanager
def cluster(primaries: int = 3) -> Iterator[Server]:
    with contextlib.ExitStack() as stack:
        nodes: list[Server] = []
        for index in range(primaries):
            bus = free_port()
            node = stack.enter_context(
                redis("--cluster-enabled", "yes", "--cluster-port", str(bus)))
            cli(node, "CLUSTER", "ADDSLOTSRANGE",
                index * 16384 // primaries, (index + 1) * 16384 // primaries - 1)
            for other in nodes:
                cli(other, "CLUSTER", "MEET", "127.0.0.1", node.port, bus)
            nodes.append(node)
        deadline = time.monotonic() + 30
        while not all("cluster_state:ok" in cli(node, "CLUSTER", "INFO") for node in nodes):
            if time.monotonic() > deadline:
                raise SystemExit("the Cluster did not form")
            time.sleep(0.1)
        yield Server("Cluster", nodes[0].port, nodes[0].pid, [node.pid for node in nodes[1:]],
                     [node.port for node in nodes])


@contextlib.contextmanager
def nearside(binary: Path, upstream: Server, *settings: str,
             core: int = SERVER_CORE) -> Iterator[Server]:
    port = free_port()
    command = [str(binary.resolve()), "--listen", f"127.0.0.1:{port}", "--admin", "127.0.0.1:0",
               "--listen", "unix:socket", "--upstream", f"redis://127.0.0.1:{upstream.port}"]
    for setting in settings:
        command += ["--set", setting]
    with running(command, port, core) as pid:
        yield Server(f"Nearside on {upstream.name}", port, pid, [upstream.pid, *upstream.behind],
                     path=socket_of(pid))


@contextlib.contextmanager
def twemproxy(upstream: Server) -> Iterator[Server]:
    port = free_port()
    with tempfile.NamedTemporaryFile("w", suffix=".yml") as settings:
        settings.write(f"bench:\n  listen: 127.0.0.1:{port}\n  redis: true\n"
                       f"  servers:\n    - 127.0.0.1:{upstream.port}:1\n")
        settings.flush()
        command = ["/usr/sbin/nutcracker", "-c", settings.name,
                   "-a", "127.0.0.1", "-s", str(free_port())]
        with running(command, port) as pid:
            yield Server("twemproxy", port, pid, [upstream.pid])


@contextlib.contextmanager
def floor(binary: Path, size: int) -> Iterator[Server]:
    port = free_port()
    with running([str(binary.resolve().with_name("nearside_floor")), str(port), str(size)],
                 port) as pid:
        yield Server("floor", port, pid, [])


@contextlib.contextmanager
def far_away(binary: Path, upstream: Server) -> Iterator[Server]:
    """The same server, or each node of the same Cluster, behind a relay that adds 1 ms."""
    relay = str(binary.resolve().with_name("nearside_relay"))
    with contextlib.ExitStack() as stack:
        for real in upstream.ports or [upstream.port]:
            port = free_port()
            stack.enter_context(running([relay, str(port), str(real), "1000"], port))
            if upstream.ports:
                cli(replace(upstream, port=real), "CONFIG", "SET", "cluster-announce-port", port)
        deadline = time.monotonic() + 30
        while any(f":{real}@" in cli(replace(upstream, port=asked), "CLUSTER", "NODES")
                  for real in upstream.ports for asked in upstream.ports):
            if time.monotonic() > deadline:
                raise SystemExit("the Cluster did not learn of its relays")
            time.sleep(0.1)
        yield replace(upstream, port=port)
