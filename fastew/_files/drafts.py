"""Write a file whole or not at all."""

import os
import secrets
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from fastew._base.errors import FastewError, InputError

_FLUSH_SECONDS = 0.1


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` only if the block succeeds.

    Its name is hidden, so that a draft that a crash leaves is never read as a part of a table.
    """
    target = path.resolve()
    check_writable(path)
    draft = target.with_name(f".{secrets.token_hex(4)}.{path.name[-100:]}")
    try:
        draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        with _flushed(draft):
            yield draft
        if target.exists():
            _copy_access(target, draft)
        draft.replace(target)
    except OSError as error:
        raise FastewError(
            f"Could not write {path}: {error.strerror or error}. Nothing was changed."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _flushed(draft: Path) -> Iterator[None]:
    """Send the draft to the disk while it is being written, so that little is left at the end."""
    done = threading.Event()

    def keep_flushing() -> None:
        while not done.wait(_FLUSH_SECONDS):
            os.fsync(stream.fileno())

    with draft.open("rb+") as stream, ThreadPoolExecutor(1) as helper:
        flushing = helper.submit(keep_flushing)
        try:
            yield
        finally:
            done.set()
        flushing.result()
        os.fsync(stream.fileno())


def _copy_access(target: Path, draft: Path) -> None:
    status, mode = target.stat(), target.stat().st_mode & 0o777
    if hasattr(os, "chown"):
        with suppress(PermissionError):
            os.chown(draft, status.st_uid, -1)
        try:
            os.chown(draft, -1, status.st_gid)
        except PermissionError:
            mode &= ~0o070  # which was meant for another group
    draft.chmod(mode)


def check_writable(path: Path) -> None:
    if not path.resolve().parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file. Choose another name.")
