"""A ball bounces ever faster. Each impact is located, and the run ends with a report where they pile up."""

import math

import safeflow as sf
from safeflow import blocks

HEIGHT, GRAVITY, RESTITUTION = 10.0, 9.82, 0.9

d = sf.Diagram("bouncing_ball")
d.add("gravity", blocks.Constant(-GRAVITY))
d.add("speed", blocks.Integrator(reset="falling", reset_to="input"))
d.add("height", blocks.Integrator(x0=HEIGHT))
d.add("rebound", blocks.Gain(-RESTITUTION))
d.chain("gravity", "speed", "height", "speed.reset")
d.chain("speed", "rebound", "speed.value")

try:
    result = d.simulate(30.0)
except sf.ZenoError as error:
    print(error)
    result = error.result

fall = math.sqrt(2 * HEIGHT / GRAVITY)
print(f"first impact at {result.events[0].t:.6f} s (formula: {fall:.6f})")
print(f"at rest at {result.t[-1]:.4f} s (formula: {fall * (1 + RESTITUTION) / (1 - RESTITUTION):.4f})")

result.scope({"height (m)": "height", "speed (m/s)": "speed"}).savefig("bouncing_ball.png", dpi=130)
