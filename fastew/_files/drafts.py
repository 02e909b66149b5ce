"""Write files whole or not at all, and never over an input."""

import errno
import os
import secrets
import threading
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from fastew._base.errors import FastewError, InputError

_FLUSH_SECONDS = 0.1
_NAME_KEPT = 40  # characters, which is enough for the extension and spares Windows' short paths


class _Output(NamedTuple):
    """`path` is as the user gave it, and `target` is where any links lead."""

    path: Path
    target: Path
    draft: Path


_finished: ContextVar[list[_Output] | None] = ContextVar("finished", default=None)


@contextmanager
def all_or_none() -> Iterator[list[_Output]]:
    """The drafts that are finished in this block take their places together, at its end."""
    if (outputs := _finished.get()) is not None:
        yield outputs
        return
    token = _finished.set(outputs := [])
    try:
        yield outputs
        _put_in_place(outputs)
    finally:
        _finished.reset(token)
        for each in outputs:
            _remove(each.draft)


@contextmanager
def replacing(path: Path, inputs: Iterable[Path], copies: Path | None = None) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` only if the block succeeds.

    Its name is hidden, so that a draft that a crash leaves is never read as a part of a table. The
    arguments are those of `check_output`.
    """
    check_output(path, inputs, copies)
    target = path.resolve()
    draft = _hidden(target.with_name(path.name))
    with all_or_none() as outputs:
        require_apart([*(each.path for each in outputs), path])
        try:
            draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
            with _flushed(draft):
                yield draft
            if target.exists():
                _copy_access(target, draft)
        except BaseException as error:
            _remove(draft)
            if isinstance(error, OSError):
                raise _failure(path, error) from error
            raise
        outputs.append(_Output(path, target, draft))


def check_output(path: Path, inputs: Iterable[Path], copies: Path | None = None) -> None:
    """Refuse a path that cannot be written, or that is one of a job's `inputs`.

    `copies` is an input of which the output keeps everything, and which it may therefore replace.
    """
    if not path.resolve().parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not path.exists():
        return
    if not path.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file. Choose another name.")
    if any(_is_same(path, each) for each in inputs) and not (copies and _is_same(path, copies)):
        raise InputError(
            f"{path} is already an input, and this output would not keep all of its rows, "
            "sheets, formats and notes. Choose another name."
        )


def require_apart(paths: Sequence[Path]) -> None:
    """Names that differ only in case or in how accents are stored are one file on most laptops."""
    seen = set()
    for path in paths:
        if (name := unicodedata.normalize("NFC", str(path.resolve())).casefold()) in seen:
            raise InputError(f"{path} is already an output. Choose another name.")
        seen.add(name)


def _is_same(path: Path, other: Path) -> bool:
    """The file system is asked, since it knows its links and its rules for case."""
    try:
        return path.samefile(other)
    except OSError:
        return False


def _hidden(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(4)}.{target.name[-_NAME_KEPT:]}")


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _put_in_place(outputs: Sequence[_Output]) -> None:
    """Old files are first moved aside, so that they can come back if a later one is locked."""
    olds: dict[_Output, Path] = {}
    try:
        for each in outputs:
            if each is not outputs[-1] and each.target.exists():
                olds[each] = _hidden(each.target)
                each.target.replace(olds[each])
            each.draft.replace(each.target)
    except BaseException as error:
        changes = _undo(outputs, olds) if outputs[-1].draft.exists() else []
        if isinstance(error, OSError):
            raise _failure(each.path, error, changes) from error
        raise
    for old in olds.values():
        _remove(old)


def _undo(outputs: Sequence[_Output], olds: dict[_Output, Path]) -> list[str]:
    """Put back what was there. Returns a sentence for each file where that failed."""
    changes = []
    for each in outputs:
        old = olds.get(each)
        try:
            if old and old.exists():
                old.replace(each.target)
            elif not each.draft.exists():
                each.target.unlink()
        except OSError:
            changes.append(
                f"The old {each.path} is now {old}." if old else f"{each.path} was written."
            )
    return changes


def _failure(path: Path, error: OSError, changes: Sequence[str] = ()) -> FastewError:
    may_be_open = isinstance(error, PermissionError) and path.exists()
    return FastewError(
        f"Could not write {path}: {error.strerror or error}. "
        + ("If it is open in another program, close it. " if may_be_open else "")
        + (" ".join(changes) or "Nothing was changed.")
    )


@contextmanager
def _flushed(draft: Path) -> Iterator[None]:
    """Send the draft to the disk while it is being written, so that little is left at the end."""
    done = threading.Event()

    def flush() -> None:
        try:
            os.fsync(stream.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # as on some shares
                raise

    def keep_flushing() -> None:
        while not done.wait(_FLUSH_SECONDS):
            flush()

    with draft.open("rb+") as stream, ThreadPoolExecutor(1) as helper:
        flushing = helper.submit(keep_flushing)
        try:
            yield
        finally:
            done.set()
        flushing.result()
        flush()


def _copy_access(target: Path, draft: Path) -> None:
    """As far as the disk allows. The draft starts private, so a failure exposes nothing."""
    status, mode = target.stat(), target.stat().st_mode & 0o777
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, status.st_uid, -1)
        try:
            os.chown(draft, -1, status.st_gid)
        except OSError:
            mode &= ~0o070  # which was meant for another group
    with suppress(OSError):
        draft.chmod(mode)
