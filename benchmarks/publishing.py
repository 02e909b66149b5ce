"""Write a run's figures into the docs, between their markers."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[1]
JOB, RIMPY, PANDAS = "job, 10M, categorical", "rimpy, rake alone", "pandas pipeline"
TABLES = ["10 questions by 2 banners, 1M", "3,000 domains, 100,000", "51 domains, 1M"]
BOOK, REPLICATED = "100 questions by 10 banners, 100,000", "20 tables from 100 replicates, 100,000"
BOOTSTRAP = "100 bootstrap replicates of 100,000"
# The most that each should take, in plain rakes.
DERIVED = ["a derived quotient, 1M", "a derived log with a condition, 1M"]
FIGURES = ["a figure of 2 aggregates, 1M", "a figure of 4 aggregates, 1M"]
RAKES = {
    "bounded rake, 1M": 2,
    "rake with 3 numbers, 1M": 3.5,
    "bounded rake with 3 numbers, 1M": 3.5,
    "bounded rake, 1M, 12 variables": 3,
    "trim, 1M": 2,
    "bounded rake with 3,000 counties, 1M": 10,
    "first mean after 3,000 counties, 1M": 10,
    "rake within 400,000 households, 1M": 8,
    "soft rake, 1M": 1.5,
}
# A case, a peer, and how many times faster than it fastew aims to be.
FASTER = [
    (JOB, RIMPY, 100),
    (JOB, PANDAS, 20),
    ("job, 10M, int64", "fastest peer", 15),
    ("job, 10M, string", "fastest peer", 12),
    ("job, 1M", "R", 1000),
    ("job, 3,000", "R", 30),
    ("rake, 1M, 12 variables", RIMPY, 5),
    ("bounded rake, 1M", "leafblower", 40),
    ("200 targets of persons and households, 100,000", "R", 30),
    ("1,000 areas from 5,000", "Clarabel", 1000),
    ("job, 5M, 500,000 cells", "glum, fit alone", 5),
    ("200 bootstrap rakes, 100,000", "R", 100),
    ("multilevel, 60,000", "glmer", 100),
    ("multilevel, 60,000", "glmer on counts", None),
    ("CSV to CSV, 1M of 100 columns", "Polars and rimpy", 2.5),
    *((case, "svy", goal) for case, goal in zip(TABLES, (50, 100, 8), strict=True)),
    ("one mean, 1M", "svy", 1),
    ("median, 1M", "svy", 2),
    ("logistic glm, 1M", "svy", 3),
    ("mean from 80 replicates, 1M", "R", 10),
    ("6 margins and 3 numbers, 1M", "R", 40),
    ("Gini and poverty by 50 regions, 1M", "laeken", 3),
    (BOOK, "pandas cross-tabs", 12),
    ("100 questions by 10 banners, 2,000", "pandas cross-tabs", None),
]
# A case, the figure, what it is divided by, and the most that the ratio should be.
WITHIN = [
    (JOB, "seconds", (JOB, "floor"), 2.5),
    ("job, 3,000", "seconds", (JOB, "fastew"), 0.2),
    ("job, 10M, clustered", "seconds", (JOB, "fastew"), 2),
    ("rake with predictions, 10M", "seconds", (JOB, "fastew"), 2),
    ("job, 10M, two recodes", "seconds", (JOB, "fastew"), None),
    ("10,000 areas from 1M", "seconds", ("1,000 areas from 1M", "fastew"), 12),
    (REPLICATED, "seconds", (REPLICATED, "fastew, one mean"), 2),
    *((case, "seconds", (case, "Polars"), 2) for case in DERIVED),
    *((case, "seconds", (case, "fastew, as many means"), 1) for case in FIGURES),
    ("job, 100M", "seconds", (JOB, "fastew"), 12),
    ("job, 100M", "peak", (JOB, "fastew"), 12),
    ("command, small file", "seconds", ("command, small file", "import numba, pandas"), 2),
    (
        "Parquet to Parquet, 200M",
        "seconds",
        ("Parquet to Parquet, 200M", "DuckDB, group-by and copy"),
        1.5,
    ),
    ("CSV to CSV, 10M of 100 columns", "peak", ("CSV to CSV, 1M of 100 columns", "fastew"), None),
    ("Parquet to Parquet, 200M", "peak", ("Parquet to Parquet, 20M", "fastew"), None),
    ("command, 2,000 rows, empty cache", "seconds", ("command, small file", "fastew"), 2),
    *((case, "seconds", ("plain rake, 1M", "fastew"), goal) for case, goal in RAKES.items()),
    *(
        (f"{BOOTSTRAP}, {kind}", "seconds", (f"{BOOTSTRAP}, plain", "fastew"), 2.5)
        for kind in ("bounds", "numbers")
    ),
    *(
        ("100,000 domains of 10 records", figure, ("10,000 domains of 10 records", "fastew"), None)
        for figure in ("seconds", "peak")
    ),
]
HEADLINES = [
    (JOB, PANDAS),
    (JOB, RIMPY),
    ("job, 1M", "R"),
    ("bounded rake, 1M", "leafblower"),
    ("bounded rake with 3,000 counties, 1M", None),
    ("200 targets of persons and households, 100,000", "R"),
    ("1,000 areas from 5,000", "Clarabel"),
    (BOOK, "pandas cross-tabs"),
    ("200 bootstrap rakes, 100,000", "R"),
    ("multilevel, 60,000", "glmer"),
    *((case, "svy") for case in (*TABLES[:2], "one mean, 1M")),
]


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def duration(seconds):
    return f"{seconds * 1000:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2f}×"


def speed_up(results, case, peer):
    peers = [
        f["seconds"]
        for (own, name), f in results.items()
        if own == case and name != "fastew" and peer in (name, "fastest peer")
    ]
    return (
        min(peers) / results[case, "fastew"]["seconds"]
        if peers and (case, "fastew") in results
        else None
    )


def ratio_table(results, goals=False):
    """With `goals`, for the terminal, each row also says whether fastew meets its aim."""

    def verdict(goal, text, met):
        return [] if not goals else ["", ""] if goal is None else [text, "yes" if met else "NO"]

    rows = []
    for case, peer, goal in FASTER:
        if ratio := speed_up(results, case, peer):
            rows.append(
                [
                    case,
                    f"{times(ratio)} the speed of {peer}",
                    *verdict(goal, f"≥ {goal}×", ratio >= (goal or 0)),
                ]
            )
    for case, figure, other, goal in WITHIN:
        if (case, "fastew") in results and other in results:
            ratio = results[case, "fastew"][figure] / results[other][figure]
            what = f"the {'time' if figure == 'seconds' else 'memory'} of {other[other[0] == case]}"
            rows.append(
                [case, f"{times(ratio)} {what}", *verdict(goal, f"≤ {goal}×", ratio <= (goal or 0))]
            )
    for (case, name), figures in results.items():
        if case in (*TABLES, BOOK) and name.startswith("fastew, ") and (case, "fastew") in results:
            ratio = figures["seconds"] / results[case, "fastew"]["seconds"]
            rows.append(
                [
                    f"{case}, {name.removeprefix('fastew, ')}",
                    f"{times(ratio)} the time of {case}",
                    *verdict(3, "≤ 3×", ratio <= 3),
                ]
            )
    if job := results.get((JOB, "fastew")):
        size = job["peak"] / job["records"]
        rows.append(
            [JOB, f"{size:.1f} bytes a record beyond the input", *verdict(14, "≤ 14", size <= 14)]
        )
    if large := results.get(("Parquet to Parquet, 200M", "fastew")):
        size = large["peak"] / 1e9
        rows.append(
            [
                "Parquet to Parquet, 200M",
                f"{size:.2f} GB at the peak",
                *verdict(1.5, "≤ 1.5 GB", size <= 1.5),
            ]
        )
    return markdown(["case", "fastew", *(["goal", "met"] if goals else [])], rows)


def time_table(results):
    rows = [
        [case, name, duration(figures["seconds"]), f"{figures['peak'] / 1e6:z,.0f} MB"]
        + [f"{figures[key]:.0e}" if figures.get(key) else "" for key in ("margin_error", "gap")]
        for (case, name), figures in results.items()
    ]
    return markdown(
        ["case", "contender", "time", "peak memory", "largest gap to a target", "gap to fastew"],
        rows,
    )


def headline_table(results):
    """A case without a peer has only its time."""
    rows = []
    for case, peer in HEADLINES:
        if (case, "fastew") in results and (peer is None or (case, peer) in results):
            theirs = ["no peer was timed", ""]
            if peer:
                seconds = results[case, peer]["seconds"]
                theirs = [f"{peer}: {duration(seconds)}", times(speed_up(results, case, peer))]
            rows.append([case, duration(results[case, "fastew"]["seconds"]), *theirs])
    return markdown(["case, records", "fastew", "peer", "its time over ours"], rows)


def machine():
    from r_bridge._session import versions

    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    peers = ("rimpy", "leafblower", "clarabel", "svy", "weightipy", "glum", "statsmodels")
    names = ("numba", "pandas", "duckdb", *peers)
    packages = ", ".join(f"{name} {version(name)}" for name in names)
    cores = len(os.sched_getaffinity(0))
    software = f"Python {platform.python_version()}, {packages}, {versions()}"
    return f"Measured on {cores} cores ({processor}) with {software}."


def chart(results):
    from matplotlib.figure import Figure

    found = sorted((f["seconds"], name) for (case, name), f in results.items() if case == JOB)
    seconds, names = zip(*found, strict=True)
    figure = Figure(figsize=(7.5, 3), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(
        names,
        seconds,
        color=["#1f6fb2" if name == "fastew" else "#a3a9b0" for name in names],
        log=True,
    )
    axes.bar_label(bars, list(map(duration, seconds)), padding=3)
    axes.invert_yaxis()
    axes.set(
        xlabel="seconds for 10 million records (log scale)", xlim=(seconds[0] / 3, seconds[-1] * 3)
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "performance.png", dpi=130)


def merged(old, new, key):
    """The old table, with the rows of the new one in place of those for the same thing."""
    rows = {key(line): line for line in [*old.splitlines()[2:], *new.splitlines()[2:]]}
    return "\n".join([*new.splitlines()[:2], *rows.values()])


def _subject(line):
    """A row's case, and the words of its second column."""
    case, what = line.split(" | ")[:2]
    return case, re.sub(r"^[\d.,]+(×| ms| s| GB)?", "", what)


def _case_and_peer(line):
    return line.split(" | ")[0], line.split(" | ")[2].split(":")[0]


def publish(results):
    blocks = {
        "ratios": lambda old: merged(old, ratio_table(results), _subject),
        "times": lambda old: merged(old, time_table(results), _subject),
        "headlines": lambda old: merged(old, headline_table(results), _case_and_peer),
        "machine": lambda old: machine(),
    }
    for path in (ROOT / "README.md", ROOT / "docs" / "performance.md"):
        text = path.read_text(encoding="utf-8")
        for name, block in blocks.items():
            if found := re.search(rf"(?s)<!-- {name} -->\n(.*?)\n<!-- end -->", text):
                text = text[: found.start(1)] + block(found[1]) + text[found.end(1) :]
        path.write_text(text, encoding="utf-8")
    if (JOB, "svy, rake alone") in results:  # the last of its contenders
        chart(results)
