"""Builds FMUs from strict.c, and fails any test in which one was called out of order or never freed."""

import functools
import re
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

import pytest

SOURCE = Path(__file__).with_name("strict.c")

# Name, type, causality, variability and start, in the order of the value references in strict.c.
VARIABLES = [
    ("time", "Real", "independent", "continuous", None),
    ("mass.s", "Real", "output", "continuous", 1),
    ("v", "Real", "output", "continuous", 0),
    ("der(mass.s)", "Real", "local", "continuous", None),
    ("der(v)", "Real", "local", "continuous", None),
    ("force[1]", "Real", "input", "continuous", 0),
    ("y", "Real", "output", "continuous", None),
    ("spring.k", "Real", "parameter", "fixed", 4),
    ("c", "Real", "parameter", "fixed", 0.5),
    ("steady", "Boolean", "parameter", "fixed", "false"),
    ("last", "Integer", "parameter", "fixed", 10**9),
    ("count", "Integer", "output", "discrete", 0),
    ("step", "Integer", "input", "discrete", 1),
    ("enabled", "Boolean", "input", "discrete", "true"),
    ("fail_at", "Real", "parameter", "fixed", 1e9),
    ("indicator", "Real", "local", "continuous", None),
    ("depth", "Real", "parameter", "fixed", 1e9),
    ("repeats", "Integer", "parameter", "fixed", 0),
    ("tolerance", "Real", "local", "continuous", None),
]
S, V, DS, DV, U, Y, COUNT, INDICATOR, STATES, SEED = 1, 2, 3, 4, 5, 6, 11, 15, 20, 21
INPUTS = {"ball": [], "lag": [], "timer": ["step", "enabled"]}
INPUTS |= {model: ["force[1]"] for model in ("spring", "hold", "valve")}


def variables(model, version):
    for reference, (name, kind, causality, variability, start) in enumerate(VARIABLES):
        if causality == "input" and name not in INPUTS[model]:
            causality, variability = "parameter", "fixed"
        outer = (
            f'name="{name}" valueReference="{reference}" causality="{causality}" variability="{variability}"'
        )
        outer += ' initial="exact"' if causality == "output" and start is not None else ""
        inner = "" if start is None else f'start="{start}"'
        inner += f' derivative="{reference - 2 + (version == 2)}"' if reference in (DS, DV) else ""
        if version == 2:
            yield f"<ScalarVariable {outer}><{kind} {inner}/></ScalarVariable>"
        else:
            yield f"<{ {'Real': 'Float64', 'Integer': 'Int32'}.get(kind, kind) } {outer} {inner}/>"
    if version == 3:
        yield f'<Float64 name="x" valueReference="{STATES}"><Dimension start="2"/></Float64>'
        fixed = 'causality="parameter" variability="fixed" start="0"'
        yield f'<Int64 name="seed" valueReference="{SEED}" {fixed}/>'


def description(model, version, interfaces, copyable):
    def unknowns(tag, group, dependencies):
        key, first = ("index", 1) if version == 2 else ("valueReference", 0)
        text = "".join(
            f'<{"Unknown" if version == 2 else tag} {key}="{unknown + first}" '
            f'dependencies="{" ".join(str(known + first) for known in knowns)}"/>'
            for unknown, knowns in dependencies.items()
        )
        return f"<{group}>{text}</{group}>" if version == 2 else text

    state = "FMUstate" if version == 2 else "FMUState"
    flags = f'canGetAndSet{state}="true" canSerialize{state}="true"' if copyable else ""
    token = f'guid="{model}" numberOfEventIndicators="1"' if version == 2 else f'instantiationToken="{model}"'
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="{model}" {token}>
        {"".join(f'<{interface} modelIdentifier="strict" {flags}/>' for interface in interfaces)}
        <ModelVariables>{"".join(variables(model, version))}</ModelVariables>
        <ModelStructure>
        {unknowns("Output", "Outputs", {S: [], V: [], Y: [S, U], COUNT: []})}
        {unknowns("ContinuousStateDerivative", "Derivatives", {DS: [V], DV: [S, V, U]})}
        {unknowns("InitialUnknown", "InitialUnknowns", {S: [U], Y: [U]} if model == "spring" else {Y: []})}
        {f'<EventIndicator valueReference="{INDICATOR}"/>' if version == 3 else ""}
        </ModelStructure></fmiModelDescription>"""


@pytest.fixture(scope="session")
def build_fmu(tmp_path_factory):
    fmpy = pytest.importorskip("fmpy")
    compiler = (
        shutil.which("cc") or shutil.which("gcc") or pytest.skip("there is no C compiler to build FMUs")
    )
    folder, headers = tmp_path_factory.mktemp("fmus"), Path(fmpy.__file__).with_name("c-code")
    declared = "".join((headers / f"fmi{version}Functions.h").read_text() for version in (2, 3))
    unused = set(re.findall(r"#define (fmi\d\w+) +fmi\dFullName", declared))
    unused -= set(re.findall(r"fmi\d\w+", SOURCE.read_text()))
    unused -= {f"fmi2{verb}{kind}" for verb in ("Get", "Set") for kind in ("Real", "Integer", "Boolean")}
    unused -= {f"fmi3{verb}{kind}" for verb in ("Get", "Set") for kind in ("Float64", "Int32", "Boolean")}
    (folder / "unused.c").write_text(
        "int unexpected(void *, const char *);\n"
        + "".join(f'int {name}(void *c) {{ return unexpected(c, "{name}"); }}\n' for name in unused)
    )
    binary = folder / f"strict{fmpy.sharedLibraryExtension}"
    command = [
        compiler,
        "-shared",
        "-fPIC",
        "-O1",
        "-I",
        headers,
        SOURCE,
        folder / "unused.c",
        "-o",
        binary,
        "-lm",
    ]
    subprocess.run(command, check=True)

    @functools.cache
    def build(model, version=2, interfaces=("ModelExchange", "CoSimulation"), copyable=True, platform=None):
        path = tmp_path_factory.mktemp("fmu") / f"{model}.fmu"
        with zipfile.ZipFile(path, "w") as fmu:
            fmu.writestr("modelDescription.xml", description(model, version, interfaces, copyable))
            platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
            fmu.write(binary, f"binaries/{platform}/{binary.name}")
        return path

    return build


@pytest.fixture(autouse=True)
def journal(tmp_path_factory, monkeypatch, capfd):
    scratch, file = tmp_path_factory.mktemp("temporary"), tmp_path_factory.mktemp("journal") / "calls"
    file.touch()
    monkeypatch.setenv("FMU_JOURNAL", str(file))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield lambda: file.read_text().splitlines()
    lines = file.read_text().splitlines()
    assert set(lines) <= {"created", "freed"}
    assert lines.count("created") == lines.count("freed")
    assert not list(scratch.iterdir())
    assert capfd.readouterr() == ("", "")
