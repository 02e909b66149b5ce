"""The `fastew` command."""

import gc
import sys

from fastew._cli.app import app


def main() -> None:
    # Loading Numba's kernels makes a great many objects that last, so tracing them is waste.
    gc.set_threshold(500_000)
    if hasattr(sys.stdout, "reconfigure"):  # the console may not be UTF-8
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # On Windows, Click would take the ~ and * of a formula for a home folder and a glob.
        app(prog_name="fastew", windows_expand_args=False)
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
