"""python -m benchmarks [NAME ...]: run every benchmark, or those named, and print a table of figures.

A benchmark is a module here with a function `measure()` that yields `Figure`s.
"""

import importlib
import pkgutil
import subprocess
import sys
import warnings

import benchmarks

NAMES = [
    m.name
    for m in pkgutil.iter_modules(benchmarks.__path__)
    if m.name not in ("__main__", "command", "common", "default_run", "limits")
]


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark is called {', '.join(unknown)}. There are: {', '.join(NAMES)}.")
    if len(names) != 1:  # each in a process of its own, so that none inherits another's heap
        return max(subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in names or NAMES)
    warnings.simplefilter("ignore", UserWarning)
    print(f"\n{names[0]}\n\n| What | Measured | Goal | From |\n|---|---|---|---|", flush=True)
    for figure in importlib.import_module(f"benchmarks.{names[0]}").measure():
        print(figure, flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
