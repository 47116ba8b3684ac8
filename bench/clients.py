"""Measures what idle clients cost, and what one greedy client does to another."""

import argparse
import contextlib
import os
import resource
import socket
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import servers
import speed
from servers import Server
from wire import Client, encode, key, wait_for

CONNECTIONS = 9_990  # limits.clients leaves room for the ones that ask for statistics

GREEDY = [
    replace(speed.HITS, name="pipelines 100,000 hits", pipeline=100_000),
    replace(speed.HITS, name="pipelines 100,000 writes", pipeline=100_000,
            command=("SET", "other:__rand_int__", "v")),
    replace(speed.HITS, name="pipelines slow scripts", pipeline=1_000,
            command=("EVAL", "for i = 1, 10000 do end", "0")),
    replace(speed.HITS, name="reads 64 MiB values", pipeline=1, command=("GET", "huge")),
    replace(speed.HITS, name="writes 64 MiB values", pipeline=1, size=64 << 20,
            command=("-t", "hset")),
]


def cpu_share(server: Server) -> float:
    before = servers.cpu_seconds(server.pid)
    time.sleep(5)
    return (servers.cpu_seconds(server.pid) - before) / 5


def idle(binary: Path) -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    print("| what | result |\n|---|--:|")
    with (servers.redis() as redis, servers.nearside(binary, redis) as nearside,
          contextlib.ExitStack() as connections):
        client = Client(nearside.port)
        client.call("GET", key(0))
        alone = servers.memory(nearside, "VmRSS")
        print(f"| an idle process | {alone / 2**20:.1f} MiB, {cpu_share(nearside):.2%} of a core |")
        for _ in range(CONNECTIONS):
            each = connections.enter_context(socket.create_connection(("127.0.0.1", nearside.port)))
            each.sendall(encode(("SET", key(0), "v")) + encode(("GET", key(0))))
            each.recv(64)
        wait_for(lambda: client.stat("clients") > CONNECTIONS)
        grown = servers.memory(nearside, "VmRSS") - alone
        print(f"| {CONNECTIONS:,} connections, idle after a write and a read "
              f"| {grown / CONNECTIONS:,.0f} bytes each, {cpu_share(nearside):.2%} of a core |")


def beside(server: Server, greedy: speed.Workload) -> str:
    """The median, p99 and longest of one client's requests, over five seconds. They are a read
    that can hit and a write, in turn."""
    endless = speed.command_line(server, replace(greedy, clients=1, requests=1_000_000_000))
    with subprocess.Popen(endless, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as other:
        try:
            client, end = Client(server.port), time.monotonic() + 5
            times: list[float] = []
            while (began := time.monotonic()) < end:
                client.socket.sendall(encode(("INCR", "n") if len(times) % 2 else ("GET", key(0))))
                client.socket.recv(4096)
                times.append(1000 * (time.monotonic() - began))
                time.sleep(0.001)
            if other.poll() is not None:
                raise SystemExit(f"the client that {greedy.name} has stopped")
        finally:
            other.kill()
    times.sort()
    return " | ".join(f"{times[int(share * (len(times) - 1))]:.2f}" for share in (0.5, 0.99, 1))


def fairness(binary: Path) -> None:
    print("\n| one client works while another | Redis: median ms | p99 | longest "
          "| Nearside: median ms | p99 | longest |\n|---|--:|--:|--:|--:|--:|--:|")
    with contextlib.ExitStack() as stack:
        contenders = speed.start(stack, binary, replace(speed.HITS, against=()))
        for server in contenders:
            speed.prepare(server, speed.HITS)
            Client(server.port).call("SET", "huge", "v" * (64 << 20))
        for greedy in GREEDY:
            cells = " | ".join(beside(server, greedy) for server in contenders)
            print(f"| {greedy.name} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench clients", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    options = parser.parse_args()
    os.sched_setaffinity(0, {servers.CLIENT_CORE})
    idle(options.nearside)
    fairness(options.nearside)


if __name__ == "__main__":
    main()
