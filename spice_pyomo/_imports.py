"""Import Pyomo and SciPy without scipy.stats, which would double the start-up time.

Pyomo installs an import hook that loads scipy.stats as soon as anybody imports scipy. Importing
scipy past the hook leaves that until Pyomo itself first needs it.
"""

import sys
from importlib import import_module

if "scipy" not in sys.modules and "pyomo" not in sys.modules:
    import_module("pyomo.common.dependencies")
    finders = sys.meta_path[:]
    sys.meta_path[:] = [f for f in finders if not type(f).__module__.startswith("pyomo")]
    try:
        import_module("scipy")
    finally:
        sys.meta_path[:] = finders
