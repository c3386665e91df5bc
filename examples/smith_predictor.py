"""A long dead time makes a PI loop ring. A Smith predictor gives the response with no delay, only later."""

import control as ct
import numpy as np

import safeflow as sf
from safeflow import blocks

LAG, DEAD_TIME = ct.tf([1], [2, 1]), 3.0


def delayed_lag():
    part = sf.Diagram()
    part.chain(part.add("pipe", blocks.Delay(DEAD_TIME)), part.add("lag", LAG))
    part.export_input("u", "pipe")
    part.export_output("y", "lag")
    return part


# The controller sees the measurement, less the model of it, plus the model with no delay.
smith = sf.Diagram("Smith predictor")
smith.add("ref", blocks.Step(time=1.0))
smith.add("err", blocks.Sum("+-+-"))
smith.add("pi", blocks.PID(kp=0.8, ki=0.4))
smith.chain("ref", "err", "pi", smith.add("plant", delayed_lag()), "err.u2")
smith.chain("pi", smith.add("late_model", delayed_lag()), "err.u3")
smith.chain("pi", smith.add("model", LAG), "err.u4")
plain = smith.replace({"model": blocks.Gain(0.0), "late_model": blocks.Gain(0.0)})

runs = {}
for name, d in {"PI alone": plain, "with the predictor": smith}.items():
    runs[name] = result = d.simulate(50.0, dt=0.05)
    margin = ct.margin(sf.open_loop(d, "plant.u", pade=6))[1]
    overshoot = result.step_info("plant", start=1.0, final=1.0).overshoot
    print(f"{name}: overshoot {overshoot:.0f} %, phase margin {margin:.0f} degrees")

ideal = 1 - np.exp(-0.4 * np.maximum(result.t - 1.0 - DEAD_TIME, 0.0))
print(f"largest distance from the delay-free response, shifted: {np.abs(result['plant'] - ideal).max():.1e}")

figure = sf.compare(
    runs, {"output": ["ref", "plant"], "control": "pi"}, title=f"A dead time of {DEAD_TIME:g}"
)
figure.savefig("smith_predictor.png", dpi=130)
