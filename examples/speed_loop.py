"""A sampled PI controller holds the speed of a continuous plant: step metrics and margins."""

import control as ct

import safeflow as sf
from safeflow import blocks

d = sf.Diagram("speed_loop")
d.add("ref", blocks.Step(time=1.0))
d.add("err", blocks.Sum("+-"))
d.add("adc", blocks.ZOH(period=0.1))
d.add("pi", ct.tf([2.0, -1.9], [1, -1], 0.1))
d.add("plant", ct.tf([1], [1, 2, 1]))
d.chain("ref", "err", "adc", "pi", "plant", "err.u2")

result = d.simulate(15.0)
step = result.step_info("plant", start=1.0)
print(f"rise {step.rise_time:.2f} s, overshoot {step.overshoot:.1f} %, settling {step.settling_time:.2f} s")

gain_margin, phase_margin, *_ = ct.stability_margins(sf.open_loop(d, "pi"), method="frd")
print(f"gain margin {gain_margin:.1f}, phase margin {phase_margin:.1f} degrees")

result.scope({"speed": ["ref", "plant"], "control": "pi"}).savefig("speed_loop.png", dpi=130)
