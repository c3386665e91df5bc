"""Write docs/blocks.md from the docstrings of the blocks: python docs/generate.py"""

import inspect
import re
import textwrap
from pathlib import Path

from safeflow import blocks

FAMILIES = {
    "Plants": "Plant ODE FMU",
    "Solvers": "RecedingHorizon Flow SafetyFilter",
    "Sources": "Constant Step Ramp Sine Chirp Pulse Clock Table Noise Source",
    "Maths": "Gain Sum Product Min Max Lookup Function Mux Demux Selector",
    "Continuous": "Integrator Derivative PID Delay",
    "Nonlinear": "Saturation DeadZone Relay Comparator Switch Quantizer RateLimiter Backlash",
    "Discrete": "ZOH FirstOrderHold UnitDelay DifferenceEquation TriggeredSample LossyChannel KalmanFilter",
    "Endings": "Stop Assert",
}


def prose(text: str) -> str:
    """reStructuredText as Markdown: literals, and tables between rules of '='."""

    def table(match: re.Match[str]) -> str:
        rows = (re.split(r"\s{2,}", row.strip(), maxsplit=1) for row in match[1].splitlines())
        return "| Port | Carries |\n|---|---|\n" + "\n".join(
            f"| `{port}` | {meaning} |" for port, meaning in rows
        )

    return re.sub(r"^=+ +=+\n(.*?)\n=+ +=+$", table, text, flags=re.DOTALL | re.MULTILINE).replace("``", "`")


def arguments(text: str) -> str:
    entries = re.findall(r"^(\S[^:\n]*?)(?: : (.*))?\n((?: +.*\n?)+)", text, flags=re.MULTILINE)
    rows = (
        f"| `{names}` | {prose(' '.join(meaning.split())).replace('|', '&#124;')} |"
        for names, _, meaning in entries
    )
    return "| Argument | Meaning |\n|---|---|\n" + "\n".join(rows)


def entry(name: str) -> str:
    block = getattr(blocks, name)
    bare = [p.replace(annotation=p.empty) for p in block._parameters().values()]
    call = textwrap.fill(f"{name}{inspect.Signature(bare)}", 100, subsequent_indent="    ")
    summary, *rest = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(block) or "")
    parts = [f"### {name}", f"```text\n{call}\n```", prose(summary)]
    for heading, text in zip(rest[::2], rest[1::2], strict=True):
        if heading == "Parameters":
            parts.append(arguments(text))
        else:
            parts.append(f"```pycon\n{text}\n```" if heading == "Examples" else prose(text))
    return "\n\n".join(parts)


def page() -> str:
    families = {family: names.split() for family, names in FAMILIES.items()}
    if missing := set(blocks.__all__).difference(*families.values()):
        raise SystemExit(f"Add {sorted(missing)} to FAMILIES.")
    index = [
        f"| {family} | {', '.join(f'[{n}](#{n.lower()})' for n in names)} |"
        for family, names in families.items()
    ]
    parts = [
        "# Block reference",
        "<!-- Written by generate.py from the docstrings. -->",
        "All are in `safeflow.blocks`. The input is `u` and the output `y`, unless an entry says otherwise.",
        "\n".join(["| Family | Blocks |", "|---|---|", *index]),
    ]
    for family, names in families.items():
        parts += [f"## {family}", *map(entry, names)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("blocks.md").write_text(page(), encoding="utf-8")
