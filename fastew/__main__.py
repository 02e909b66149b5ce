"""The `fastew` command."""

import gc

from fastew._cli.app import app


def main() -> None:
    # Loading Numba's kernels makes a great many objects that last, so tracing them is waste.
    gc.set_threshold(500_000)
    try:
        app(prog_name="fastew")
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
