"""Linear sketches, a module for each kind of release. It may import `privacy` and `noise`."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):  # a kind registers itself when it is imported
    importlib.import_module(f"{__name__}.{_module.name}")
