"""Diagrams in one line."""

import safeflow as sf


def wired(*chains, **blocks):
    """``wired("a b c", a=..., b=..., c=...)`` adds the blocks and chains each string of names."""
    diagram = sf.Diagram()
    for name, block in blocks.items():
        diagram.add(name, block)
    for chain in chains:
        diagram.chain(*chain.split())
    return diagram


def wrapped(block):
    """A subsystem that holds one block."""
    diagram = wired(inner=block)
    diagram.export_input("u", "inner")
    diagram.export_output("y", "inner")
    return diagram
