"""The lessons and their solutions run, show their figures, and say only what their numbers bear out."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "course").glob("*.ipynb"))

# The claims of each notebook's text, as a last cell.
CLAIMS = {
    "01_feedback": """
import numpy as np
assert abs(np.interp(15, blind_run.t, blind_run["car"]) - 0.95) < 1e-3
assert abs(blind_run["car"][-1] - 0.5) < 2e-3
for k, run in proportional.items():
    assert abs(run["car"][-1] - (k - 0.5) / (1 + k)) < 1e-4 and run["controller"][0] == k
assert 0.9 < pi_run["car"][pi_run.t > 30].min() < 0.95
assert abs(pi_run["car"][-1] - 1) < 1e-3 and abs(pi_run["controller"][-1] - 1.5) < 1e-3
""",
    "02_modelling": """
assert np.isclose(point.inputs["q"], 1) and np.isclose(ct.dcgain(model), 8)
assert np.isclose(model.poles()[0], -1 / 16)
gaps = [run["tank.level"][-1] - run["linear"][-1] for run in steps.values()]
assert gaps[0] < 0.011 and abs(gaps[1] - 1) < 0.02 and steps["δq = -0.6"]["linear"][-1] < 0
""",
    "03_root_locus_and_margins": """
swing = gains[30]["arm"][500:] - 1
assert abs(np.diff(np.flatnonzero(np.diff(np.sign(swing)))).mean() * 0.02 - 2 * np.pi / 5**0.5) < 0.01
assert gains[1]["arm"].max() < 1 and np.isclose(before.gain, 3)
assert (round(before.phase), round(after.phase)) == (25, 63)
assert [round(100 * run["arm"].max() - 100) for run in designs.values()] == [49, 6]
assert np.isclose(designs["lead"]["controller"][0], 150)
""",
    "04_sampling": """
assert np.allclose(sampled[0.1]["held"], sampled[1.1]["held"])
for period, run in runs.items():
    n = np.arange(7)
    assert np.allclose(np.interp(n * period, run.t, run["x"]), (1 - 2 * period) ** n)
assert abs(limit - 0.21) < 0.005 and round(2 * np.pi / np.sqrt(10) / limit + 0.1) == 10
for period, grows in [(0.2, False), (0.215, True)]:
    error = abs(servo.replace({"hold.period": period}).simulate(40, dt=0.05)["error"])
    assert (error[-100:].max() > error[:100].max()) == grows
""",
    "05_windup_and_delay": """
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
    "06_friction_and_modes": """
assert np.allclose(np.interp(np.pi * np.arange(1, 5), swing.t, swing["mass"]), [-0.7, 0.4, -0.1, -0.1])
assert np.ptp(hunt["mass"][-1500:]) > 0.1 and abs(abs(hunt["pid"][-1500:]).max() - 1.5) < 0.01
sliding = slide.t > 3
assert abs(slide["surface"][sliding]).max() < 1e-5
assert np.allclose((slide["switch"] + slide["wind"])[sliding], slide["mass.y[0]"][sliding], atol=1e-4)
""",
    "07_state_feedback": """
assert np.allclose(poles, [-9, -8, -3, -2])
fast, best = runs.values()
assert all((fast["pendulum.x"] - fast["observer"]).std(0) > (best["pendulum.x"] - best["observer"]).std(0))
assert fast["law"].std() > 4 * best["law"].std()
assert fast["pendulum.angle"].std() < best["pendulum.angle"].std()
""",
    "08_mpc": """
overshoot = {label: run["cart.x[0]"].max() for label, run in horizons.items()}
assert round(clipped.simulate(16, dt=0.05)["cart.x[0]"].max(), 1) == 4
assert overshoot["N = 2"] > 3.5 and round(overshoot["N = 20"], 1) == 0.5
pushing = plan[: np.argmax(plan < 0)]
travelled = T**2 * pushing @ (np.arange(len(pushing), 0, -1) - 0.5)
assert 3 < T * len(pushing) <= 3.5 and round(10 - travelled) == 4
assert abs(limited["at most 2 m/s"]["cart.x[1]"].max() - 2) < 1e-8
""",
    "09_flows": """
for flow in flows.values():
    assert all(np.allclose(flow.trajectory(x0, [0, 10]).x[-1], -0.25, atol=1e-3) for x0 in starts)
assert worst_violation(flows["projected"]) == worst_violation(flows["safe"]) == 0
dips = [worst_violation(flows["recursive"].replace(tau=tau)) for tau in [0.25, 0.05, 0.01]]
assert round(dips[0], 3) == 0.035 and dips[0] > dips[1] > dips[2] > 0
assert np.allclose(projected, np.minimum(1, 2 - 3 * np.exp(-t_short)), atol=1e-5)
""",
    "10_anytime_control": """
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
    "11_safe_and_nonlinear_mpc": """
assert crash["cart.position"].min() < -0.1
for run in list(runs.values())[1:]:
    assert run["cart.position"].min() >= -0.05 and abs(run["cart.speed"]).max() <= 1.2
    assert run["cart.position"][-1] < 0.3
for run in lifts.values():
    assert run["pendulum.angle"].max() > np.pi and abs(run["pendulum.angle"][-1]) < 0.01
""",
}


def test_the_course_has_these_notebooks():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)


def read(path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells), (
        "clear them"
    )
    return notebook


def solutions_of(path):
    return read(path.parent / "solutions" / path.name).cells


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_every_exercise_has_a_solution_that_checks_itself(path):
    exercises = re.findall(r"^(\d+)\. ", read(path).cells[-1].source.split("## Exercises")[1], re.MULTILINE)
    _, lesson, *solutions = solutions_of(path)
    assert lesson.source == f"%%capture\n%run ../{path.name}"
    assert exercises and [re.match(r"## (\d+)\. ", cell.source)[1] for cell in solutions[::2]] == exercises
    assert ["assert " in cell.source for cell in solutions[1::2]] == [True] * len(exercises)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_and_its_solutions_run_and_its_claims_hold(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline, as it does for a student
    notebook = read(path)
    # One kernel serves both, in place of the cell in which the solutions run the lesson.
    notebook.cells += [nbformat.v4.new_code_cell(CLAIMS[path.stem]), *solutions_of(path)[2:]]
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [[kind for output in cell.outputs for kind in output.get("data", ())] for cell in code]
    assert any("image/png" in kinds for kinds in shown)
    for cell, kinds in zip(code, shown, strict=True):
        errors = [output.text for output in cell.outputs if output.get("name") == "stderr"]
        # Progress bars begin with a carriage return.
        assert all(text.startswith(("safeflow: compiling", "\r")) for text in errors), errors
        # A cell that ends in a bare name ends in a diagram, which must be drawn, and only once.
        assert kinds.count("image/svg+xml") == bool(re.search(r"\n\w+\Z", cell.source))
