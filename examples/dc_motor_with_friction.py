"""A DC motor with static friction: P control sticks short of its target, and PI control hunts around it."""

import control as ct

import safeflow as sf
from safeflow import blocks

R, L, K = 2.0, 0.01, 0.1  # ohm, henry, and N m/A, which is also V s/rad

d = sf.Diagram("DC motor with friction")
d.add("target", blocks.Step(time=0.2))
d.add("err", blocks.Sum("+-"))
d.add("pid", blocks.PID(kp=2.0, lower=-12.0, upper=12.0))
d.add("volts", blocks.Sum("+-"))
d.add("winding", ct.tf([K], [L, R]))  # from voltage to torque
d.add("shaft", blocks.Friction(1e-3, coulomb=0.02, static=0.05, viscous=0.015))
d.add("back_emf", blocks.Gain(K))
d.chain("target", "err", "pid", "volts", "winding", "shaft", "err.u2")
d.chain("shaft.velocity", "back_emf", "volts.u2")

runs = {"P": d.simulate(8.0), "PI": d.replace({"pid.ki": 6.0}).simulate(8.0)}
print(
    f"P control stops {abs(runs['P']['err'][-1]):.3f} rad away; friction can hold up to "
    f"{0.05 * R / K / 2:.3f}"
)

d.replace({"pid.ki": 6.0}).draw("dc_motor_with_friction_diagram.png")
axes = {"angle (rad)": ["target", "shaft"], "speed (rad/s)": "shaft.velocity", "torque (N m)": "winding"}
sf.compare(runs, axes, limits={"winding": (-0.05, 0.05)}).savefig("dc_motor_with_friction.png", dpi=130)
