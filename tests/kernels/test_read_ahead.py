"""Reading on a helper thread, when the reader stops early."""

import threading

from fastew._kernels import threads


def test_stopping_early_closes_the_source_and_joins_no_thread(monkeypatch):
    """A join from inside the garbage collector can deadlock with a thread that is starting."""
    events = []

    def source():
        try:
            yield from range(10)
        finally:
            events.append("closed")

    monkeypatch.setenv("FASTEW_THREADS", "2")
    monkeypatch.setattr(threading.Thread, "join", lambda *_: events.append("joined"))
    items = threads.read_ahead(source())
    assert [next(items), next(items)] == [0, 1]
    items.close()
    del items
    assert events == ["closed"]
