"""Print the table of docs/benchmarks.md: python -m tests.benchmarks [section ...]"""

import platform
import sys
from importlib import import_module
from importlib.metadata import version

SECTIONS = (
    *("simulation", "peers", "compiled", "waits", "general", "bounds", "predictive", "fitting"),
    *("blocks", "scaling", "noise", "planning", "studies", "importing"),
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    packages = [f"{name} {version(name)}" for name in ("control", "casadi", "numpy", "scipy")]
    print(f"Python {platform.python_version()}, {', '.join(packages)}\n")
    print("| ratio | measured | target | met | the two sides |\n| --- | --- | --- | --- | --- |")
    for section in sys.argv[1:] or SECTIONS:
        for row in import_module(f"tests.benchmarks.{section}").rows():
            print(row, flush=True)
