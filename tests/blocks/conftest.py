import pytest

import safeflow as sf


@pytest.fixture
def fed():
    """A diagram of the block ``b``, with each of its inputs fed by a block of that input's name."""

    def build(block, **sources):
        d = sf.Diagram()
        d.add("b", block)
        for port, source in sources.items():
            d.connect(d.add(port, source), f"b.{port}")
        return d

    return build


@pytest.fixture
def run(fed):
    """Simulate a block and its sources on the Python engine."""

    def simulate(block, t_end, sources=None, **options):
        return fed(block, **sources or {}).simulate(t_end, **{"engine": "python", **options})

    return simulate
