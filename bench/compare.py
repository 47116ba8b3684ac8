"""Compares the CPU for each request of one Nearside with that of another build, and with its own
when features are on that do not concern the keys in use."""

import argparse
import contextlib
import statistics
import tempfile
from pathlib import Path

import servers
import speed
from servers import Server


def start(stack: contextlib.ExitStack, binary: Path, other: Path | None) -> dict[str, Server]:
    def nearside(program: Path, *settings: str) -> Server:
        redis = stack.enter_context(servers.redis())
        return stack.enter_context(servers.nearside(program, redis, *settings))

    log = stack.enter_context(tempfile.TemporaryDirectory())
    started = {"the other build": nearside(other)} if other else {}
    started["defaults"] = nearside(binary)
    if not other:
        started["compress on another prefix"] = nearside(
            binary, "rules=[{prefix: 'page:', compress: lz4}]")
        started["write-behind on"] = nearside(binary, f"write_behind.directory={log}")
        started["after a lease"] = nearside(binary)
        servers.cli(started["after a lease"], "CACHE.FETCH", "leased")
    return started


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench compare", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    parser.add_argument("--against", type=Path, help="another build, in place of the features")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--only", default="pipeline", help="run workloads whose name holds this")
    options = parser.parse_args()

    print("| workload | Nearside with | own CPU µs | against the first |\n|---|---|--:|--:|")
    for workload in (each for each in speed.WORKLOADS if options.only in each.name):
        with contextlib.ExitStack() as stack:
            contenders = start(stack, options.nearside, options.against)
            for server in contenders.values():
                speed.prepare(server, workload)
            rounds = [[speed.measure(server, workload).own_us for server in contenders.values()]
                      for _ in range(options.rounds)]
        for place, name in enumerate(contenders):
            cost = statistics.median(costs[place] for costs in rounds)
            ratio = statistics.median(costs[place] / costs[0] for costs in rounds)
            print(f"| {'' if place else workload.name} | {name} | {cost:.2f} | {ratio:.2f} |",
                  flush=True)


if __name__ == "__main__":
    main()
