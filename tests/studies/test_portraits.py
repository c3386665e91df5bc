import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import safeflow as sf
from safeflow.problems import VI, Affine, Ball, Polyhedron
from safeflow.solvers import Exact, ProjectedGradient, SafeFlow
from safeflow.studies import phase_portrait, plot_convergence
from safeflow.studies._two_player import two_player_figure

PROBLEM = VI(Affine(np.eye(2)), Ball() & Polyhedron([[1, 0]], [0.5]))


def test_the_set_and_only_the_set_is_shaded():
    canvas = FigureCanvasAgg(Figure())
    ax = phase_portrait(SafeFlow(PROBLEM), [0, -0.5], window=[[-2, 2], [-2, 2]], ax=canvas.figure.subplots())
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, 0]
    places = ax.transData.transform([[-0.6, 0.6], [0.4, 0.4], [0.6, 0.4], [-0.8, 0.8]]).astype(int)
    assert [pixels[y, x] < 250 for x, y in places] == [True, True, False, False]


def test_convergence_is_drawn_for_each_solver_under_its_own_label():
    solvers = {"_$safe$": SafeFlow(PROBLEM), "steps": ProjectedGradient(PROBLEM, step_size=0.5)}
    top, bottom = plot_convergence(solvers, [0.8, 0], 3, axes=Figure().subplots(2))
    assert [text.get_text() for text in top.get_legend().get_texts()] == list(solvers)
    np.testing.assert_allclose(top.lines[1].get_ydata(), [0.5, 0.25, 0.125, 0.0625])
    t, violation = bottom.lines[0].get_data()
    np.testing.assert_allclose(violation, np.maximum(0.8 * np.exp(-t) - 0.5, 0), atol=1e-6)


def test_the_papers_figure_shows_the_recursive_flow_leave_the_box():
    lowest = [ax.lines[0].get_ydata().min() for ax in two_player_figure().axes]
    assert lowest[:2] == [-1, -1] and -1.04 < lowest[3] < -1.03


def test_what_cannot_be_drawn_is_named():
    with pytest.raises(sf.ArgumentError, match="2 unknowns"):
        phase_portrait(SafeFlow(VI(Affine(np.eye(3)))), [0, 0])
    with pytest.raises(sf.ArgumentError, match="flow or an iterative method"):
        plot_convergence(Exact(PROBLEM), [0, 0])


def test_no_starts_and_wrong_axes_are_refused():
    flow = SafeFlow(PROBLEM)
    with pytest.raises(sf.ArgumentError, match="starts is empty"):
        phase_portrait(flow, np.zeros((0, 2)))
    with pytest.raises(sf.ArgumentError, match="Matplotlib axes"):
        phase_portrait(flow, [[1, 1]], ax="left")
