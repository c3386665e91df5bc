import subprocess
import sys

import pytest

# In a process of its own, because the fault would leave Ctrl-C dead for the whole test run.
SCRIPT = """
import signal, threading, time
import numpy as np
from safeflow import problems, solvers

rng = np.random.default_rng(0)
rows = rng.normal(size=(120, 60))
limits = problems.Polyhedron(rows, np.ones(120))
solver = solvers.ADMM(problems.QP(rows.T @ rows, rng.normal(size=60), limits))
solver.solve(steps=1)
for _ in range(10):
    threads = [threading.Thread(target=solver.solve, kwargs={"steps": 300}) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
try:
    signal.raise_signal(signal.SIGINT)
    time.sleep(0.1)
except KeyboardInterrupt:
    print("Ctrl-C works")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="OSQP uses a console handler there")
def test_ctrl_c_still_works_after_admm_has_run_in_several_threads():
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + SCRIPT
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("Ctrl-C works\n", "")
