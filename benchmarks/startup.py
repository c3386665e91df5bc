"""What a script pays before its first result."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from timing import timed, verdict

IMPORTS = (
    "import numpy as np, control as ct, safeflow as sf\nfrom safeflow import blocks, problems, solvers\n"
)
LOOP = """
d = sf.Diagram()
d.add("err", blocks.Sum("+-"))
d.add("plant", ct.tf(1, [1, 2, 1]))
d.chain(d.add("ref", blocks.Step(1.0)), "err", d.add("adc", blocks.ZOH(0.1)), "plant", "err.u2")
"""
SCRIPTS = {
    "a diagram": LOOP + "d.simulate(10.0, dt=0.01)",
    "a diagram, compiled": LOOP + "d.simulate(10.0, dt=0.01, engine='compiled')",
    "a flow": """
game = problems.VI(problems.Affine([[1, -1], [1, 1]], [0, 0.5]), problems.Box(-1, 1))
solvers.SafeFlow(game).solve([1, -1], t_f=2.0)
""",
    "a receding horizon": """
plant = ct.ss(1, 1, 1, 0, 1.0)
mpc = problems.MPC(plant, Q=1, R=1, horizon=10, input_set=problems.Box(-1, 1))
d = sf.Diagram()
d.add("plant", blocks.Plant(plant, x0=5))
d.chain("plant.x", d.add("mpc", blocks.RecedingHorizon(solvers.SafeFlow(mpc), period=1.0, t_f=0.5)), "plant")
d.simulate(50.0)
""",
    "safeflow demo": """
import contextlib, io, tempfile
from safeflow._cli import main
with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
    main(["demo", "--out", folder])
""",
}


def python(script: str, cache: str) -> None:
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)


def startup() -> None:
    """seconds beyond a script's imports, with an empty cache of machine code and then with a full one"""
    base, ours, imports = (
        timed(partial(python, s, "")).warm for s in ("import numpy, scipy", "import safeflow", IMPORTS)
    )
    met = verdict(ours - base <= 0.3)
    print(f"  {'import safeflow':22}{ours - base:7.2f} s more than NumPy and SciPy; at most 0.3: {met}")
    for name, script in SCRIPTS.items():
        with tempfile.TemporaryDirectory() as cache:
            first, later = (
                seconds - imports for seconds in timed(partial(python, IMPORTS + script, cache), 6.0)[:2]
            )
        # Only a script that names the compiled engine may wait for the compiler.
        wait = 20 if "engine=" in script else 2
        met = verdict(first - later <= wait)
        print(f"  {name:22}{first:7.2f} s, then {later:.2f} s; at most {wait} more: {met}", flush=True)
