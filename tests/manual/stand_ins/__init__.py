"""Small synthetic files with the names and columns of the public data sets that the manual uses.

Each module here has `FILES`, from a file's name to a function that gives its frame.
"""

import importlib
import pkgutil


def write_all(folder):
    for module in pkgutil.iter_modules(__path__):
        for name, frame in importlib.import_module(f"{__name__}.{module.name}").FILES.items():
            frame().to_csv(folder / name, index=False)
