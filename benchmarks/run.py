"""Time safeflow beside its peers: python benchmarks/run.py [WORKLOAD ...]

Times compare only within one run, on an otherwise idle machine. A peer that is not installed is left out.
"""

import argparse
import os
import platform
from importlib.metadata import version

import flows
import logs
import mpc
import nonlinear
import programs
import sampled
import scaling
import startup

WORKLOADS = {
    "lq_game": flows.lq_game,
    "polyhedral": flows.polyhedral,
    "mpc": mpc.mpc,
    "horizon": mpc.horizon,
    "maros_meszaros": programs.maros_meszaros,
    "drive": sampled.drive,
    "pendulum": sampled.pendulum,
    "nonlinear": nonlinear.nonlinear,
    "chain": scaling.chain,
    "sparse": scaling.sparse,
    "long_run": scaling.long_run,
    "csv": logs.csv,
    "startup": startup.startup,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; by default all")
    names = parser.parse_args().workloads or list(WORKLOADS)
    for name in set(names) - set(WORKLOADS):
        parser.error(f"there is no workload {name!r}; choose from {', '.join(WORKLOADS)}")
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "osqp", "daqp", "piqp")
    )
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {libraries}")
    for name in names:
        print(f"\n{name}: {WORKLOADS[name].__doc__}", flush=True)
        WORKLOADS[name]()


if __name__ == "__main__":
    main()
