"""Every test here runs twice: with files loaded, and streamed in tiny pieces by way of the disk."""

import pytest


@pytest.fixture(autouse=True, params=["loaded", "streamed"])
def way(request, monkeypatch, tmp_path, force):
    monkeypatch.chdir(tmp_path)
    force(files=request.param)
    if request.param == "streamed":
        force(text="kernels")
    return request.param
