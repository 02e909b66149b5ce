"""Compare the checkout with a commit: CPU time on one thread, figures and memory."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import verdicts
from jobs import JOBS
from side import Side, SideError

ROOT = Path(__file__).resolve().parents[1]
TREES = ROOT / ".benchmarks" / "commits"
TURNS = 7
ENOUGH = 2.0  # seconds, after which a side takes no more turns


def git(*arguments: str) -> bytes:
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True).stdout


def unpack(ref: str) -> Path:
    """The commit's package, in a folder that stays, so that its kernels are compiled only once."""
    try:
        commit = git("rev-parse", "--verify", "--end-of-options", f"{ref}^{{commit}}").decode()
    except subprocess.CalledProcessError:
        raise LookupError(f"REF={ref} is not a commit of this repository.") from None
    tree = TREES / commit.strip()
    if tree.exists():
        return tree
    try:
        archive = git("archive", tree.name, "fastew")
    except subprocess.CalledProcessError:
        raise LookupError(f"REF={ref} has no folder named fastew.") from None
    TREES.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=TREES) as scratch:
        partly = Path(scratch, "tree")
        partly.mkdir()
        subprocess.run(["tar", "-x"], cwd=partly, input=archive, check=True)
        partly.rename(tree)
    print(f"The first run against {ref} compiles its kernels, which takes some minutes.")
    return tree


def best_seconds(*sides: Side) -> list[float]:
    """The sides take turns, so that a busy spell of the machine falls on both."""
    times: list[list[float]] = [[] for _ in sides]
    for _ in range(TURNS):
        for side, own in zip(sides, times, strict=True):
            if sum(own) < ENOUGH:
                own.append(side.ask("seconds"))
    return [min(own) for own in times]


def compare(name: str, tree: Path, scale: float) -> tuple[str, list[str]]:
    """The job's figures as a line of the table, and its faults."""
    job = JOBS[name]
    records = max(round(job.records * scale), min(job.records, 5_000))
    with (
        Side("the commit", tree, name, records) as old,
        Side("the checkout", ROOT, name, records) as new,
    ):
        gap = verdicts.gap(new.ask("figures"), old.ask("figures"))
        then, now = best_seconds(old, new)
        if verdicts.is_slower(now, then):
            then, now = map(min, (then, now), best_seconds(old, new))
        line = f"{records:>10,}{then:9.3f}s{now:9.3f}s{then / now:8.2f}×{gap:8.0e}"
        if job.shows_memory:
            line += f"{old.ask('peak') / records:8.0f} → {new.ask('peak') / records:.0f}"
    faults = {"DIFFERS": gap > verdicts.LARGEST_GAP, "SLOWER": verdicts.is_slower(now, then)}
    return line, [fault for fault, is_found in faults.items() if is_found]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Jobs: {' '.join(JOBS)}")
    parser.add_argument("--ref", default="", help="the commit")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the jobs' records")
    parser.add_argument("jobs", nargs="*", help="by default all")
    arguments = parser.parse_args()
    if not arguments.ref:
        parser.error("Name a commit, as in `make bench-against REF=main`.")
    if unknown := [name for name in arguments.jobs if name not in JOBS]:
        parser.error(f"There is no job {unknown[0]}. The jobs are: {' '.join(JOBS)}")
    try:
        tree = unpack(arguments.ref)
    except LookupError as error:
        parser.error(str(error))
    print(
        f"{'job':18}{'records':>10}{tree.name[:7]:>10}{'checkout':>10}{'speed':>9}{'gap':>8}"
        "  bytes a record",
        flush=True,
    )
    failed = []
    for name in arguments.jobs or JOBS:
        try:
            line, faults = compare(name, tree, arguments.scale)
        except SideError as error:
            line = f"  {error}"
            faults = ["FAILED"]
        print(f"{name:18}{line}", *faults, sep="  ", flush=True)
        if faults:
            failed.append(name)
    print(f"Look into: {' '.join(failed)}" if failed else "No job differs or is clearly slower.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
