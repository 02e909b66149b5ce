"""Fast survey weighting, with standard errors that account for the weighting."""

from fastew._areas.areas import Areas
from fastew._base.errors import ConvergenceError, FastewError, FastewWarning, InputError
from fastew._datasets import schools
from fastew._design.replicate_columns import Replicates
from fastew._diagnostics.summary import Summary
from fastew._files.file import File
from fastew._kernels.threads import set_threads
from fastew._model import Model
from fastew._population import Population
from fastew._survey import Survey
from fastew._tables.tables import Tables

__version__ = "0.2.0"

__all__ = [
    "Areas",
    "ConvergenceError",
    "FastewError",
    "FastewWarning",
    "File",
    "InputError",
    "Model",
    "Population",
    "Replicates",
    "Summary",
    "Survey",
    "Tables",
    "schools",
    "set_threads",
]

for _name in __all__:  # tracebacks and pickles should name the public place, which will not move
    if isinstance(globals()[_name], type) and issubclass(globals()[_name], Exception):
        globals()[_name].__module__ = __name__
