"""Write the reference pages from the docstrings: python docs/generate.py

The pages are committed, so that they can be read in the repository. A test fails if they are stale.
"""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import safeflow as sf
from safeflow.solvers._results import _MESSAGES

DOCS = Path(__file__).parent

# The pages of blocks.
FAMILIES = {
    "Plants": "Plant ODE FMU Observer",
    "Solvers": "RecedingHorizon Flow SafetyFilter",
    "Sources": "Constant Step Ramp Sine Chirp Pulse Clock Table Noise Source",
    "Maths": "Gain Sum Product Min Max Lookup Lookup2D Function Mux Demux Selector",
    "Continuous": "Integrator Derivative PID Delay VariableDelay",
    "Nonlinear": "Saturation DeadZone Sign Relay Comparator Switch Quantizer RateLimiter Backlash "
    "Friction HardStop PWM",
    "Discrete": "ZOH FirstOrderHold UnitDelay DifferenceEquation TriggeredSample LossyChannel KalmanFilter "
    "ExtendedKalmanFilter",
    "Logic and modes": "StateMachine Logic",
    "Endings": "Stop Assert",
}

# The other pages: a title, a package, and a pattern for the names on it. A name goes to its first match.
TOPICS = [
    ("Diagrams", sf, "Diagram|Simulation|load|save"),
    ("Results", sf, "Result|compare|explore"),
    ("Your own blocks", sf, "Block|Event"),
    ("Errors and warnings", sf, ".*Error|.*Warning|Interrupted"),
    ("Analysis", sf, ".*"),
    ("Horizon problems", sf.problems, ".*MPC|LQGame"),
    ("Problems", sf.problems, "VI|Affine|QP|Minimization|SaddlePoint|NashGame"),
    ("Sets", sf.problems, ".*"),
    ("Flows", sf.solvers, ".*Flow|Certificates"),
    ("Solving and solutions", sf.solvers, "Solver|Solution|Trajectory|STATUSES"),
    ("Other solvers", sf.solvers, ".*"),
    ("Studies", sf.studies, ".*"),
]

# The guide to read before a page, by the page's title.
GUIDES = {
    "Diagrams": "concepts",
    "Results": "plots",
    "Your own blocks": "writing-blocks",
    "Errors and warnings": "stepping",
    "Analysis": "analysis",
    "Horizon problems": "horizon",
    "Problems": "problems",
    "Sets": "problems",
    "Flows": "flows",
    "Solving and solutions": "flows",
    "Other solvers": "flows",
    "Studies": "studies",
    "Blocks: Solvers": "horizon",
    "Blocks: Nonlinear": "sliding",
    "Blocks: Discrete": "time",
    "Blocks: Logic and modes": "modes",
    "Blocks: Endings": "events",
}

_NOTICE = "<!-- Written by docs/generate.py from the docstrings. -->"
_TABLES = {"Parameters": "Argument", "Attributes": "Attribute", "Returns": "Returns", "Raises": "Raises"}


def table(headings: list[str], rows: list[list[str]]) -> str:
    """A bar in a cell is escaped: it would end the cell, even between backticks."""
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in [headings, *rows]]
    head, *body = (f"| {line} |" for line in lines)
    return "\n".join([head, "|---" * len(headings) + "|", *body])


def prose(text: str) -> str:
    """reStructuredText as Markdown: literals, indented formulas, and tables between rules of '='."""

    def ports(match: re.Match[str]) -> str:
        rows = [re.split(r"\s{2,}", row, maxsplit=1) for row in re.sub(r"\n +", " ", match[1]).splitlines()]
        return table(["Port", "Carries"], [[f"`{name.strip('`')}`", meaning] for name, meaning in rows])

    text = re.sub(r"^=+ +=+\n(.*?)\n=+ +=+$", ports, text, flags=re.DOTALL | re.MULTILINE)
    return re.sub(r"::$", ":", text, flags=re.MULTILINE).replace("``", "`")


def section(heading: str, text: str) -> str:
    """One section of a NumPy-style docstring."""
    if heading == "Examples":
        return f"```pycon\n{text}\n```"
    entries = re.findall(r"^(\S[^:\n]*?)(?: : (.*))?\n((?: +.*\n?|\n)+)", text, flags=re.MULTILINE)
    if heading == "Returns" and not entries:
        return f"Returns a `{text}`."
    if heading not in _TABLES or not entries:
        return prose(text)
    rows = []
    for names, kind, meaning in entries:
        kind = re.sub(r'("[^"]*")', r"`\1`", kind.replace("{", "one of ").replace("}", ""))
        cell = prose(" ".join(meaning.split())) + (f" ({kind})" if kind else "")
        rows.append([", ".join(f"`{name}`" for name in names.split(", ")), cell])
    return table([_TABLES[heading], "Meaning"], rows)


def call(name: str, thing: Any) -> list[str]:
    """How to call it, unless users only ever receive it."""
    is_class = inspect.isclass(thing)
    if not callable(thing) or (is_class and not hasattr(thing.__init__, "__wrapped__")):
        return []
    given = inspect.signature(thing.__init__ if is_class else thing).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"])
    short = re.sub(r"(?<==)\d{7,}\.0\b", lambda number: f"{float(number[0]):g}", f"{name}{bare}")
    return [f"```text\n{textwrap.fill(short, 84, subsequent_indent='    ')}\n```"]


def entry(level: str, name: str, thing: Any, prefix: str) -> list[str]:
    if thing is sf.solvers.STATUSES:
        meaning = "Why a solve ended. `Solution.status` is the name, and a `status` port carries the code."
        rows = [[str(code), f'`"{status}"`', _MESSAGES[status]] for code, status in enumerate(thing)]
        return [f"{level} {name}", meaning, table(["Code", "Name", "Meaning"], rows)]
    summary, *rest = re.split(r"\n\n([\w ]+)\n-+\n", inspect.getdoc(thing) or "")
    sections = [section(heading, text) for heading, text in zip(rest[::2], rest[1::2], strict=True)]
    return [f"{level} {name}", *call(prefix + name, thing), prose(summary), *sections]


def members(owner: Any, public: list[Any]) -> list[str]:
    """A class's public methods and properties, less those that it inherits from another public class."""
    ours = [base for base in getattr(owner, "__mro__", ()) if base.__module__.startswith("safeflow")]
    inherited = {key for base in ours[1:] if base in public for key in dir(base)}
    names = dict.fromkeys(key for base in reversed(ours) for key in vars(base) if not key.startswith("_"))
    found = {key: getattr(owner, key) for key in names if key not in inherited}
    return [key for key, item in found.items() if callable(item) or isinstance(item, property)]


def introduction(title: str) -> str:
    terms = "[The glossary](../glossary.md) explains the terms and the notation."
    return f"Start with [the guide](../{GUIDES[title]}.md). {terms}" if title in GUIDES else terms


def page(title: str, package: Any, names: list[str]) -> str:
    prefix = "sf." if package is sf else package.__name__.removeprefix("safeflow.") + "."
    public = [getattr(package, name) for name in package.__all__]
    parts = [f"# {title}", _NOTICE, introduction(title)]
    described: dict[Any, str] = {}  # a method that several classes share is described under the first
    for name in names:
        thing = getattr(package, name)
        parts += entry("##", name, thing, prefix)
        if bases := [b.__name__ for b in getattr(thing, "__mro__", ())[1:] if b in public]:
            parts.append(f"It is a kind of `{prefix}{bases[0]}`.")
        shared, own = [], []
        for key in members(thing, public):
            if key == "replace" and thing not in (sf.Diagram, sf.Block):
                continue
            member = getattr(thing, key)
            if first := described.get(member):
                shared.append(f"[`{key}`](#{first.lower()}{key.lower()})")
            else:
                described[member] = name
                own += entry("###", f"{name}.{key}", member, "")
        parts += [f"It also has {' and '.join(shared)}." if shared else "", *own]
    return "\n\n".join(part for part in parts if part) + "\n"


def contents() -> dict[str, tuple[str, Any, list[str]]]:
    """For each file in reference/: its title, its package and its names."""
    families = {family: names.split() for family, names in FAMILIES.items()}
    if missing := set(sf.blocks.__all__).difference(*families.values()):
        raise SystemExit(f"Add {sorted(missing)} to FAMILIES.")
    found, placed = {}, set()
    for title, package, pattern in TOPICS:
        names = [n for n in package.__all__ if re.fullmatch(pattern, n) and (package, n) not in placed]
        placed |= {(package, name) for name in names}
        found[title] = title, package, [n for n in names if not inspect.ismodule(getattr(package, n))]
    found |= {f"blocks {family}": (f"Blocks: {family}", sf.blocks, n) for family, n in families.items()}
    return {re.sub(r"\W+", "-", key.lower()) + ".md": value for key, value in found.items()}


def pages() -> dict[Path, str]:
    """The text of each file in reference/."""
    listed = contents()
    rows = [
        [f"[{title}]({file})", ", ".join(f"[{n}]({file}#{n.lower()})" for n in names)]
        for file, (title, _, names) in listed.items()
    ]
    index = [
        "# Reference",
        _NOTICE,
        "Every public name, after these imports:",
        "```text\nimport safeflow as sf\nfrom safeflow import blocks, problems, solvers, studies\n```",
        "The example under a name leaves out its prefix: `Gain(2)` there is `blocks.Gain(2)`.",
        "A block's input is `u` and its output is `y`, unless its entry says otherwise. "
        "Every block, problem, set and solver has [`replace`](your-own-blocks.md#blockreplace).",
        introduction("Reference"),
        table(["Page", "Names"], rows),
    ]
    texts = {file: page(*item) for file, item in listed.items()} | {"README.md": "\n\n".join(index) + "\n"}
    return {DOCS / "reference" / file: text for file, text in texts.items()}


if __name__ == "__main__":
    (DOCS / "reference").mkdir(exist_ok=True)
    for old in (DOCS / "reference").glob("*.md"):
        old.unlink()
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
