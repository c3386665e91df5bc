import warnings

import pytest

import safeflow as sf
from safeflow import blocks


def playing(times, values=(1, 2)):
    d = sf.Diagram()
    d.add("log", blocks.Table(times, values))
    return d


@pytest.mark.parametrize(("times", "constant"), [([1000, 2000], 1), ([-5, -1], 2)])
def test_a_table_wholly_outside_the_run_draws_a_warning(times, constant):
    with pytest.warns(sf.SafeflowWarning, match="log has times .* from 0 to 10.*time_unit=.*time_origin="):
        assert set(playing(times).simulate(10.0)["log"]) == {constant}


def test_a_stepped_run_warns_once_of_a_table_that_is_far_ahead():
    with sf.Simulation(playing([1.7e9, 1.7e9 + 60])) as run, pytest.warns(sf.SafeflowWarning) as caught:
        run.advance(1.0)
        run.advance(2.0)
    assert len(caught) == 1


def test_a_table_that_the_run_meets_or_may_yet_meet_draws_none():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for d in (playing([10, 20]), playing([-1, 0]), playing([-1, 20]), playing([20, 30], [1, 1])):
            d.simulate(10.0)
        with sf.Simulation(playing([20, 30])) as run:
            run.advance(0.1)
