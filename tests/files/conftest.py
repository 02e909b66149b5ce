"""Every test here runs twice: with files loaded, and streamed in tiny pieces by way of the disk."""

import pytest

from fastew._files import contents, file_table, reader
from fastew._files.text import reader as text_reader
from fastew._files.text import rows


@pytest.fixture(autouse=True, params=["loaded", "streamed"])
def way(request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    if request.param == "streamed":
        monkeypatch.setattr(file_table, "_ROWS_IN_MEMORY", 0)
        monkeypatch.setattr(file_table, "_MANY_LABELS", 30)
        monkeypatch.setattr(contents, "_LARGEST_IN_MEMORY", 0)
        monkeypatch.setattr(reader, "_BATCH_ROWS", 17)
        monkeypatch.setattr(text_reader, "_BLOCK", 501)
        monkeypatch.setattr(rows, "_SMALL", 0)
        monkeypatch.setattr(text_reader, "_ROWS_REMEMBERED", 25)
        monkeypatch.setattr(text_reader, "_BLOCK_BY_COLUMN", 16)
    return request.param
