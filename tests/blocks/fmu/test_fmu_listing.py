import pytest

import safeflow as sf
from safeflow import blocks


@pytest.mark.parametrize("period", [None, 0.1])
def test_listing_and_drawing_do_not_start_an_fmu(build_fmu, journal, period):
    d = sf.Diagram()
    d.chain(d.add("k", blocks.Gain(-1)), d.add("fmu", blocks.FMU(build_fmu("spring"), period=period)), "k")
    assert "fmu." in str(d) and "as a loop" not in str(d)
    assert ".fmu<" in d.draw()._repr_svg_()
    assert journal() == []
    d.simulate(0.1)
    assert journal()
