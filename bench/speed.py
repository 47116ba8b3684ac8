"""Runs redis-benchmark against Nearside, Redis, twemproxy and the floor, in interleaved rounds."""

import argparse
import contextlib
import csv
import statistics
import subprocess
from dataclasses import dataclass, fields, replace
from pathlib import Path

import chart
import servers
from servers import Server
from wire import Client, key

RANDOM_KEY = "key:__rand_int__"


@dataclass
class Workload:
    name: str
    requests: int
    against: tuple[str, ...] = ()  # besides Redis and Nearside
    command: tuple[str, ...] = ("-t", "get")
    pipeline: int = 32
    keys: int = 10_000
    size: int = 128
    clients: int = 50
    holds: str = "strings"  # or hashes, or nothing
    fields: int = 100
    resp3: bool = False
    unix: bool = False


@dataclass
class Result:
    per_second: float
    p50_ms: float
    p99_ms: float
    own_us: float
    total_us: float


HITS = Workload("hits, pipeline 32", 1_500_000, ("floor", "Cluster", "twemproxy"))
WORKLOADS = [
    HITS,
    Workload("hits, no pipeline", 40_000, ("floor", "twemproxy"), pipeline=1),
    replace(HITS, name="HGET hits, pipeline 32", against=(), requests=1_000_000, holds="hashes",
            fields=1, command=("HGET", RANDOM_KEY, "field:0")),
    replace(HITS, name="RESP3 hits, pipeline 32", against=(), resp3=True),
    replace(HITS, name="hits on a Unix socket, pipeline 32", against=(), unix=True),
    Workload("hits on a Unix socket, no pipeline", 60_000, pipeline=1, unix=True),
    Workload("SET, pipeline 32", 300_000, ("Cluster", "twemproxy"), ("-t", "set")),
    Workload("misses, pipeline 32", 300_000, ("twemproxy",), keys=2_000_000_000, holds="nothing"),
    Workload("scripts, pipeline 32", 200_000,
             command=("EVAL", "return redis.call('GET', KEYS[1])", "1", RANDOM_KEY)),
    Workload("hits of 64 KiB", 15_000, pipeline=1, keys=500, size=64 << 10),
    Workload("hits of 1 MiB", 1_000, pipeline=1, keys=30, size=1 << 20),
    Workload("HGETALL of 100 fields", 15_000, (), ("HGETALL", RANDOM_KEY), 1, 2_000,
             holds="hashes"),
    Workload("MGET of 100 keys", 15_000, (), ("MGET", *[RANDOM_KEY] * 100), 1),
    replace(HITS, name="hits, ten times the keys", against=(), keys=100_000),
    replace(HITS, name="hits, ten times the clients", against=(), clients=500),
    replace(HITS, name="hits, ten times the size", against=(), size=1280, requests=500_000),
]


def command_line(server: Server, workload: Workload) -> list[str]:
    door = f"-s {server.path}" if workload.unix else f"-p {server.port}"
    options = (f"{door} {'-3' if workload.resp3 else ''} --csv -c {workload.clients} "
               f"-d {workload.size} -r {workload.keys} -P {workload.pipeline} "
               f"-n {workload.requests}")
    return servers.pinned(servers.CLIENT_CORE,
                          ["redis-benchmark", *options.split(), *workload.command])


def measure(server: Server, workload: Workload) -> Result:
    pids = [server.pid, *server.behind]
    before = [servers.cpu_seconds(pid) for pid in pids]
    output = subprocess.run(command_line(server, workload), check=True, capture_output=True,
                            text=True, timeout=300).stdout
    used = [(servers.cpu_seconds(pid) - start) * 1e6 / workload.requests
            for pid, start in zip(pids, before)]
    row = next(csv.DictReader(output.splitlines()))
    return Result(float(row["rps"]), float(row["p50_latency_ms"]), float(row["p99_latency_ms"]),
                  used[0], sum(used))


def prepare(server: Server, workload: Workload) -> None:
    """Writes the keys, and reads each often enough for Nearside to have cached it."""
    if workload.holds != "nothing" and server.name != "floor":
        client, value = Client(server.port, ends_with="GET"), "v" * workload.size
        pairs = [word for field in range(workload.fields) for word in (f"field:{field}", value)]
        write, read, rest = (("HSET", "HGETALL", pairs) if workload.holds == "hashes"
                             else ("SET", "GET", [value]))
        client.run(((write, key(number), *rest) for number in range(workload.keys)), depth=20)
        for _ in range(3 if workload.fields > 1 else 0):
            client.run(((read, key(number)) for number in range(workload.keys)), depth=100)
    measure(server, workload)


def start(stack: contextlib.ExitStack, binary: Path, workload: Workload) -> list[Server]:
    """Each has a Redis of its own, so that one's tracking costs the others nothing."""
    use = stack.enter_context
    started = [use(servers.redis()), use(servers.nearside(binary, use(servers.redis())))]
    if "Cluster" in workload.against:
        started.append(use(servers.nearside(binary, use(servers.cluster()))))
    if "twemproxy" in workload.against:
        started.append(use(servers.twemproxy(use(servers.redis()))))
    if "floor" in workload.against:
        started.append(use(servers.floor(binary, workload.size)))
    return started


def median(results: list[Result]) -> Result:
    return Result(*(statistics.median(getattr(result, field.name) for result in results)
                    for field in fields(Result)))


def compare(binary: Path, workload: Workload, rounds: int) -> dict[str, Result]:
    with contextlib.ExitStack() as stack:
        contenders = start(stack, binary, workload)
        for server in contenders:
            prepare(server, workload)
        results = [[measure(server, workload) for server in contenders] for _ in range(rounds)]
    return {server.name: median(list(its)) for server, its in zip(contenders, zip(*results))}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--only", default="", help="run only workloads whose name holds this")
    parser.add_argument("--chart", type=Path, help="also draw the table in this SVG file")
    options = parser.parse_args()
    chosen = [workload for workload in WORKLOADS if options.only in workload.name]
    if not chosen:
        parser.error("--only matches none of: " + "; ".join(each.name for each in WORKLOADS))

    print("| workload | server | requests/s | p50 ms | p99 ms | own CPU µs | with Redis µs "
          "| requests per CPU-second, Redis = 1 |\n|---|---|--:|--:|--:|--:|--:|--:|")
    costs = {}
    for workload in chosen:
        results = compare(options.nearside, workload, options.rounds)
        for place, (name, result) in enumerate(results.items()):
            print(f"| {'' if place else workload.name} | {name} | {result.per_second:,.0f} "
                  f"| {result.p50_ms:.2f} | {result.p99_ms:.2f} | {result.own_us:.2f} "
                  f"| {result.total_us:.2f} | {results['Redis'].total_us / result.total_us:.2f} |",
                  flush=True)
        costs[workload.name] = {name: result.total_us for name, result in results.items()}
    if options.chart:
        options.chart.write_text(chart.draw(costs))


if __name__ == "__main__":
    main()
