"""The notebooks of the course run, show their figures, and say only what their numbers bear out."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "course").glob("*.ipynb"))

# The claims of each notebook's text, as a last cell.
CLAIMS = {
    "1_feedback": """
import numpy as np
assert abs(np.interp(15, blind_run.t, blind_run["car"]) - 0.95) < 1e-3
assert abs(blind_run["car"][-1] - 0.5) < 2e-3
for k, run in proportional.items():
    assert abs(run["car"][-1] - (k - 0.5) / (1 + k)) < 1e-4 and run["controller"][0] == k
assert 0.9 < pi_run["car"][pi_run.t > 30].min() < 0.95
assert abs(pi_run["car"][-1] - 1) < 1e-3 and abs(pi_run["controller"][-1] - 1.5) < 1e-3
""",
    "2_sampling": """
assert np.allclose(sampled[0.1]["held"], sampled[1.1]["held"])
for period, run in runs.items():
    n = np.arange(7)
    assert np.allclose(np.interp(n * period, run.t, run["x"]), (1 - 2 * period) ** n)
assert abs(limit - 0.21) < 0.005 and round(2 * np.pi / np.sqrt(10) / limit + 0.1) == 10
for period, grows in [(0.2, False), (0.215, True)]:
    error = abs(servo.replace({"hold.period": period}).simulate(40, dt=0.05)["error"])
    assert (error[-100:].max() > error[:100].max()) == grows
""",
    "3_windup_and_delay": """
passes = wound.t[wound["car"] >= 1][0]
assert round(passes) == 9 and wound.t[wound["throttle"] == 1.2][-1] > passes + 15
assert wound["integral"].max() > 6 and cured["car"].max() < 1.01 and round(wound["car"].max(), 2) == 1.19
one = sf.Diagram()
one.add("pid", blocks.PID(kp, ki, lower=0, upper=1.2, tracking_time=1))
one.chain(one.add("r", blocks.Step()), one.add("e", blocks.Sum("+-")), "pid", one.add("car", car), "e.u2")
assert np.allclose(one.simulate(40, dt=0.05)["car"], cured["car"], atol=1e-4)
swing = {share: np.ptp(r["car"][-300:]) / np.ptp(r["car"][300:600]) for share, r in delayed.items()}
assert swing[0.5] < 0.01 and abs(swing[1.0] - 1) < 0.01 and swing[1.1] > 2
assert round(2 * np.pi / crossover) == 7 and round(delayed[0.5]["car"].max(), 1) == 1.4
""",
    "4_mpc": """
overshoot = {label: run["cart.x[0]"].max() for label, run in horizons.items()}
assert round(clipped.simulate(16, dt=0.05)["cart.x[0]"].max(), 1) == 4
assert overshoot["N = 2"] > 3.5 and round(overshoot["N = 20"], 1) == 0.5
pushing = plan[: np.argmax(plan < 0)]
travelled = T**2 * pushing @ (np.arange(len(pushing), 0, -1) - 0.5)
assert 3 < T * len(pushing) <= 3.5 and round(10 - travelled) == 4
assert abs(limited["at most 2 m/s"]["cart.x[1]"].max() - 2) < 1e-8
""",
    "5_flows": """
for flow in flows.values():
    assert all(np.allclose(flow.trajectory(x0, [0, 10]).x[-1], -0.25, atol=1e-3) for x0 in starts)
assert worst_violation(flows["projected"]) == worst_violation(flows["safe"]) == 0
dips = [worst_violation(flows["recursive"].replace(tau=tau)) for tau in [0.25, 0.05, 0.01]]
assert round(dips[0], 3) == 0.035 and dips[0] > dips[1] > dips[2] > 0
assert np.allclose(projected, np.minimum(1, 2 - 3 * np.exp(-t_short)), atol=1e-5)
""",
    "6_anytime_control": """
warm, cold, unsafe = study.values()
assert abs(warm[-1]["cart.x[0]"] - exact["cart.x[0]"]).max() < 0.1
assert abs(warm[2]["cart.x[0]"][-1]) < 0.05 and warm[0]["cart.x[0]"].max() > 1
assert all(abs(r["control"]).max() <= 1 for r in warm + cold)
assert [round(abs(r["control"]).max(), 1) for r in unsafe[2:4]] == [1.7, 2.4]
assert abs(unsafe[0]["control"]).max() < 1 and cost(unsafe[0]) < cost(warm[0])
assert all(abs(r["control"]).max() > 1 for r in unsafe if cost(r) < cost(exact))
assert all(cost(a) < cost(b) for a, b in zip(warm, cold))
assert all(abs(r["control"]).max() <= 1 - np.exp(-t_f) + 1e-6 for t_f, r in zip(budgets, cold))
assert cost(slow[0.02]) > cost(slow[0.2]) < cost(slow[1.0])

# A widget swallows the errors of its function, so see that each move of the slider gets as far as the figure.
titles = []
plt.show = lambda: titles.append(plt.gcf().axes[0].get_title())
for value in (10**slider.min, 10**slider.max):
    slider.value = value
assert titles == ["$t_f$ = 0.01", "$t_f$ = 10"], titles
""",
}


def test_the_course_has_these_six_notebooks():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_its_claims_hold(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline, as it does for a student
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code), "clear the outputs"
    assert "## Exercises" in notebook.cells[-1].source
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [[kind for output in cell.outputs for kind in output.get("data", ())] for cell in code]
    assert any("image/png" in kinds for kinds in shown)
    for cell, kinds in zip(code, shown, strict=True):
        assert not any(output.get("name") == "stderr" for output in cell.outputs), cell.outputs
        # A cell that ends in a bare name ends in a diagram, which must be drawn, and only once.
        assert kinds.count("image/svg+xml") == bool(re.search(r"\n\w+\Z", cell.source))
