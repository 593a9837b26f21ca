"""Linear sketches: a module for each kind of release, and the parts that kinds share.

Start with `linear`, then `counts`. A kind's module holds its sketch, its `Profile` for the tools,
and its entry in `kinds.KINDS`.
"""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):  # a kind registers itself when it is imported
    importlib.import_module(f"{__name__}.{_module.name}")
