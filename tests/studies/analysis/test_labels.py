import copy

import control as ct
import pytest

import safeflow as sf


@pytest.mark.parametrize("stored", [lambda m: m, copy.deepcopy])
def test_a_named_signal_is_also_found_by_its_port_and_position(stored):
    names = {"states": ["p", "v"], "inputs": ["push", "wind"], "outputs": ["position", "speed"]}
    d = sf.Diagram()
    d.export_input(
        "u", d.add("car", ct.ss([[-1, 0], [0, -2]], [[1, 2], [3, 4]], [[1, 0], [0, 1]], 0, **names))
    )
    model = stored(sf.linearize(d, "car.u", "car.y"))

    assert [str(label) for label in model.output_labels] == ["car_position", "car_speed"]
    assert model["car_speed", "car_push"].dcgain() == model["car_y[1]", "car_u[0]"].dcgain() == 1.5
    assert model.find_state("car_v") == model.find_state("car_x[1]") == model.state_index["car_x[1]"] == 1
    assert model.find_output("car_y[2]") is None
    response = ct.step_response(model, 20, input=0)
    assert response.outputs["car_y[1]"][0, -1] == pytest.approx(1.5)
