"""Turn on each option, and each pair, at two sizes, and list what costs too much."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Sequence

import meters
import options
import verdicts
from verdicts import Cost

from fastew import FastewError

SIZES = (10_000, 80_000)
# In plain jobs at the larger size, the time after which one option, or a pair, is stopped.
PATIENCE = {1: 200, 2: 20}
TURNS = 3
ENOUGH = 0.3  # seconds, after which a job is not repeated

ALONE = "Options that cost too much"
TOGETHER = "Pairs that cost too much, though neither option does so alone"
INHERITED = "Pairs that cost too much, as one of their options does alone"
REFUSED = "Refused by fastew"
CRASHED = "Ended in an error that is not fastew's own"


def measure(names: Sequence[str], size: int, limit: float, turns: int) -> Cost:
    """The best of some turns. Memory is measured for the plain job and for single options."""
    call = options.job(names, size)
    count = options.replicates(names)
    times: list[float] = []
    try:
        while len(times) < turns and sum(times) < ENOUGH:
            times.append(meters.cpu_seconds(call, limit * count))
    except meters.OutOfTime:
        return Cost(size, limit, was_stopped=True)
    peak = meters.allocated_peak(call) // count if len(names) < 2 else None
    return Cost(size, min(times) / count, peak)


def at_each_size(names: Sequence[str], plain: list[Cost], turns: int) -> list[Cost]:
    limit = PATIENCE[len(names)] * max(usual.seconds for usual in plain)
    costs = []
    for usual in plain:
        costs.append(measure(names, usual.records, limit, turns))
        if costs[-1].was_stopped:
            break
    return costs


def describe(costs: list[Cost], plain: list[Cost]) -> str:
    """The time at each size, beside the plain job's, and then any bytes a record."""
    parts = []
    for own, usual in zip(costs, plain, strict=False):
        sign = ">" if own.was_stopped else ""
        milliseconds = f"{sign}{1000 * own.seconds:.1f}"
        ratio = f"{sign}{own.seconds / usual.seconds:.1f}"
        parts.append(f"{milliseconds:>9} ms{ratio:>7}×")
    peaks = "".join(f"{own.peak / own.records:7.0f}" for own in costs if own.peak)
    return f"{''.join(parts):40}{peaks}"


def judge(
    names: Sequence[str], plain: list[Cost], known: dict[str, set[str]]
) -> tuple[str | None, str]:
    """The list that a choice belongs on, if any, and its figures. `known` gains single options."""
    is_single = len(names) == 1
    expected = {flag for name in names for flag in known.get(name, ())}
    try:
        costs = at_each_size(names, plain, TURNS if is_single else 1)
        # One turn of a pair will do, unless it shows something new, which may be noise.
        if not is_single and set(verdicts.flags(costs, plain)) - expected:
            again = at_each_size(names, plain, TURNS)
            costs = again if again[-1].records >= costs[-1].records else costs
    except FastewError as error:
        return REFUSED, f"  refused: {str(error).splitlines()[0][:160]}"
    except Exception as error:
        return CRASHED, f"  CRASHED: {error!r}"
    flags = verdicts.flags(costs, plain)
    line = f"{describe(costs, plain)}  {', '.join(flags)}".rstrip()
    if not flags:
        return None, line
    if is_single:
        known[names[0]] = set(flags)
        return ALONE, line
    return (INHERITED if expected >= set(flags) else TOGETHER), line


def sweep(choices: list[tuple[str, ...]], sizes: Sequence[int]) -> dict[str | None, list[str]]:
    meters.prepare()
    for size in sizes:
        options.job((), size)()
    plain = [measure((), size, float("inf"), 3 * TURNS) for size in sizes]
    print("CPU time on one thread, and its ratio to the plain job's. Replicates are per replicate.")
    print(f"{'records':34}{sizes[0]:>20,}{sizes[1]:>20,}  bytes a record")
    print(f"{'plain':34}{describe(plain, plain)}", flush=True)
    known: dict[str, set[str]] = {}
    lists = defaultdict(list)
    for names in choices:
        heading, figures = judge(names, plain, known)
        line = f"{' '.join(names):34}{figures}"
        print(line, flush=True)
        lists[heading].append(line)
    return lists


def main() -> int:
    every = " ".join(options.OPTIONS)
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Options: {every}")
    parser.add_argument("--pairs", choices=["yes", "no"], default="yes")
    parser.add_argument("--sizes", type=int, nargs=2, default=SIZES, metavar="RECORDS")
    parser.add_argument("options", nargs="*", help="by default all")
    arguments = parser.parse_args()
    names = list(dict.fromkeys(arguments.options or options.OPTIONS))
    if unknown := [name for name in names if name not in options.OPTIONS]:
        parser.error(f"There is no option {unknown[0]}. The options are: {every}")
    if not 1_000 <= arguments.sizes[0] < arguments.sizes[1]:
        parser.error("Give the smaller size first, and at least 1000 records.")
    meters.restart_on_one_thread()
    choices: list[tuple[str, ...]] = [(name,) for name in names]
    if arguments.pairs == "yes":
        choices += options.pairs(names)
    lists = sweep(choices, arguments.sizes)
    for heading in (REFUSED, INHERITED, TOGETHER, ALONE, CRASHED):
        if lists[heading]:
            print(f"\n{heading}:", *lists[heading], sep="\n")
    print(f"\n{len(lists[None])} of {len(choices)} are within the limits.")
    return 1 if lists[CRASHED] else 0


if __name__ == "__main__":
    sys.exit(main())
