"""Results go to stdout, and notices to stderr. Nothing that is printed is read as markup."""

import re
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer
import typer.core

from fastew._base.errors import FastewError, collected_warnings
from fastew._base.formatting import printable


class SingleOptions(typer.core.TyperCommand):
    """A command that refuses a repeated option, unless its values combine."""

    headings: Mapping[str, str] = {}  # of the help, each with the names of its options

    def format_options(self, ctx: Any, formatter: Any) -> None:
        if not self.headings:
            return super().format_options(ctx, formatter)
        records = {
            p.name: record for p in self.get_params(ctx) if (record := p.get_help_record(ctx))
        }
        groups = {"Arguments": "sample", **self.headings}
        sections = {
            title: [records.pop(name) for name in names.split()] for title, names in groups.items()
        }
        for title, rows in (sections | {"Other options": list(records.values())}).items():
            with formatter.section(title):
                formatter.write_dl(rows)
        return None

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                ctx.fail(f"{option.opts[0]} is given {count} times, but takes one value. Keep one.")
        return super().parse_args(ctx, args)


def application(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def for_shell(path: Path) -> str:
    """Double quotes are the ones that cmd, PowerShell and sh all take."""
    return str(path) if re.fullmatch(r"[\w./\\:-]+", str(path)) else f'"{path}"'


def notice(text: str) -> None:
    print(printable(text), file=sys.stderr)


@contextmanager
def notices() -> Iterator[list[str]]:
    """Print the block's warnings, and make a user's error a message with exit status 2."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
    failure = None
    with collected_warnings() as warnings:
        try:
            yield warnings
        except BrokenPipeError:
            raise
        except (FastewError, OSError) as error:
            failure = error
    for warning in warnings:
        notice(f"Warning: {warning}")
    if failure:
        notice(f"Error: {failure}")
        raise typer.Exit(2)


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and nothing elsewhere. Yields the function that advances it."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = [*Progress.get_default_columns(), TimeElapsedColumn()]
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.advance(task, done)
