"""Arrays with an entry for each record, kept in temporary files when the records are many."""

import mmap
import os
import tempfile
import threading
import weakref
from typing import Any

import numpy as np

from fastew._base.errors import FastewError
from fastew._base.typing import Array

_mapped: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()
_lock = threading.Lock()


def allocate(length: int, dtype: Any, on_disk: bool) -> Array:
    """An array to fill. On disk, it takes memory only for the blocks that are being worked on."""
    size = length * np.dtype(dtype).itemsize
    if not on_disk or not size:
        return np.empty(length, dtype)
    try:
        with tempfile.TemporaryFile(prefix="fastew-") as file:
            file.truncate(size)
            if hasattr(os, "posix_fallocate"):  # or a full disk would kill the process later
                os.posix_fallocate(file.fileno(), 0, size)
            pages = mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise FastewError(
            f"Could not keep {size / 1e6:,.0f} MB in {tempfile.gettempdir()}: {error.strerror}. "
            "Free some space, or name another folder in TMPDIR."
        ) from error
    with _lock:
        _mapped.add(pages)
    return np.frombuffer(pages, dtype)


def release_pages() -> None:
    """Hand the pages of every array on disk back to the system, which keeps their contents."""
    if _mapped and hasattr(mmap, "MADV_DONTNEED"):
        with _lock:
            for pages in _mapped:
                pages.madvise(mmap.MADV_DONTNEED)
