"""Import Pyomo and SciPy without scipy.stats, which would double the start-up time.

Pyomo installs an import hook that loads scipy.stats as soon as anybody imports scipy. Finding scipy
ahead of the hook leaves that until Pyomo itself first needs it. Every other module must still pass
through the hook, which is also how Pyomo learns NumPy's types.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder


class _ScipyFinder:
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name) if name == "scipy" else None


if "scipy" not in sys.modules and "pyomo" not in sys.modules:
    import_module("pyomo.common.dependencies")
    sys.meta_path.insert(0, _finder := _ScipyFinder())
    try:
        import_module("scipy")
    finally:
        sys.meta_path.remove(_finder)
