"""Runs redis-benchmark against Nearside, Redis and twemproxy in interleaved rounds."""

import argparse
import contextlib
import csv
import statistics
import subprocess
from dataclasses import dataclass, fields
from pathlib import Path

import servers
from servers import Server

KEYS = 10_000


@dataclass
class Workload:
    name: str
    command: str
    pipeline: int
    requests: int


@dataclass
class Result:
    per_second: float
    p50_ms: float
    p99_ms: float
    own_us: float
    total_us: float


WORKLOADS = [
    Workload("GET, pipeline 32", "get", 32, 2_000_000),
    Workload("GET, no pipeline", "get", 1, 200_000),
    Workload("SET, pipeline 32", "set", 32, 1_000_000),
]


def measure(server: Server, workload: Workload, requests: int) -> Result:
    command = ["redis-benchmark", "-p", str(server.port), "-t", workload.command, "--csv",
               "-c", "50", "-d", "128", "-r", str(KEYS),
               "-P", str(workload.pipeline), "-n", str(requests)]
    pids = [server.pid, *server.behind]
    before = [servers.cpu_seconds(pid) for pid in pids]
    output = subprocess.run(servers.pinned(servers.CLIENT_CORE, command), check=True,
                            capture_output=True, text=True, timeout=300).stdout
    used = [(servers.cpu_seconds(pid) - start) * 1e6 / requests for pid, start in zip(pids, before)]
    row = next(csv.DictReader(output.splitlines()))
    return Result(float(row["rps"]), float(row["p50_latency_ms"]), float(row["p99_latency_ms"]),
                  used[0], sum(used))


def median(results: list[Result]) -> Result:
    return Result(*(statistics.median(getattr(result, field.name) for result in results)
                    for field in fields(Result)))


def compare(contenders: list[Server], workload: Workload, rounds: int) -> None:
    """Prints a row for each. The first is the one that the others are measured against."""
    for server in contenders:
        # Twenty requests a key leave hardly any key unwritten, or unread.
        for command in ("set", workload.command):
            measure(server, Workload("", command, 32, 0), 20 * KEYS)
    results: list[list[Result]] = [[] for _ in contenders]
    for _ in range(rounds):
        for server, its_results in zip(contenders, results):
            its_results.append(measure(server, workload, workload.requests))
    medians = [median(its_results) for its_results in results]
    for server, result in zip(contenders, medians):
        print(f"| {workload.name} | {server.name} | {result.per_second:,.0f} "
              f"| {result.p50_ms:.3f} | {result.p99_ms:.3f} | {result.own_us:.2f} "
              f"| {result.total_us:.2f} | {medians[0].total_us / result.total_us:.2f} |",
              flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", help="run only workloads whose name holds this")
    options = parser.parse_args()

    print("| workload | server | requests/s | p50 ms | p99 ms | own CPU µs | with Redis µs "
          "| requests per CPU-second, Redis = 1 |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    with contextlib.ExitStack() as stack:
        # Each has a Redis of its own, so that one's tracking costs the others nothing.
        direct, first, second = (stack.enter_context(servers.redis()) for _ in range(3))
        cluster = stack.enter_context(servers.cluster())
        contenders = [direct, stack.enter_context(servers.nearside(options.nearside, first)),
                      stack.enter_context(servers.nearside(options.nearside, cluster)),
                      stack.enter_context(servers.twemproxy(second))]
        for workload in WORKLOADS:
            if options.only in workload.name:
                compare(contenders, workload, options.rounds)


if __name__ == "__main__":
    main()
