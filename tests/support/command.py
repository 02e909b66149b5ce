"""Run the command line in this process."""

from pathlib import Path

from typer.testing import CliRunner

from fastew._cli.app import app


def fastew(*arguments):
    """A traceback is raised, and not hidden in the result."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def run_recipe(text, *options):
    Path("job.toml").write_text(f"version = 1\n{text}", encoding="utf-8")
    return fastew("run", "job.toml", *options)


def folder_contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
