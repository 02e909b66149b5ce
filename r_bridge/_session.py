"""Start R, load the functions in `r/`, and call them."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from fastew import FastewError
from r_bridge._convert import from_r, to_r


class RUnavailableError(FastewError):
    """R, one of its packages, or an rpy2 that suits it is missing. The message has the fix."""


class RError(FastewError):
    """R refused the call."""


@contextmanager
def _keeping_variable(name: str) -> Iterator[None]:
    """rpy2 adopts R's library path, with which a child Python can load the wrong libpython."""
    before = os.environ.get(name)
    try:
        yield
    finally:
        os.environ[name] = before or ""
        if before is None:
            del os.environ[name]


@cache
def _functions() -> Any:
    if not shutil.which("R") and not os.environ.get("R_HOME"):
        raise RUnavailableError(
            "R is not installed, or not on the PATH. Install it (on Debian or Ubuntu: apt-get "
            "install r-base-core r-base-dev r-cran-survey), or set R_HOME."
        )
    try:
        with _keeping_variable("LD_LIBRARY_PATH"):
            import rpy2.robjects as robjects
    except Exception as error:  # a mismatch surfaces as several kinds, from the linker to cffi
        if isinstance(error, ModuleNotFoundError) and error.name == "rpy2":
            raise RUnavailableError(
                "rpy2 is not installed. Install fastew's 'r' extra: pip install 'fastew[r]', or "
                "pip install '.[r]' in a checkout. With R older than 4.5, add rpy2==3.5.17."
            ) from None
        raise RUnavailableError(
            f"The installed rpy2 does not suit this R ({error}). With R older than 4.5, run pip "
            "install rpy2==3.5.17; with a newer one, pip install --upgrade --force-reinstall rpy2."
        ) from None
    functions = robjects.r["new.env"]()
    for path in sorted(Path(__file__).with_name("r").glob("*.R")):
        robjects.r["sys.source"](str(path), envir=functions)
    return functions


@cache
def require(package: str) -> None:
    _functions()
    import rpy2.robjects as robjects

    if not robjects.r["requireNamespace"](package, quietly=True)[0]:
        raise RUnavailableError(
            f'R lacks the package {package}. In R, run install.packages("{package}"); on Debian '
            f"or Ubuntu, apt-get install r-cran-{package}."
        )


def call(name: str, *arguments: Any, needs: str = "survey") -> Any:
    """Call one of our R functions. What has no Python form, such as a design, stays in R."""
    require(needs)
    from rpy2.rinterface_lib.embedded import RRuntimeError

    try:
        return from_r(_functions().find(name)(*map(to_r, arguments)))
    except RRuntimeError as error:
        raise RError(f"R stopped in {name}: {str(error).strip()}") from None


def versions() -> str:
    packages = [
        f"{name} {call('getNamespaceVersion', name, needs=name)[0]}"
        for name in ("survey", "mgcv", "lme4", "laeken", "mitools")
    ]
    return ", ".join([f"R {call('as.character', call('getRversion'))[0]}", *packages])
