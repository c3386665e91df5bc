"""What a user builds: blocks, their equations and the wires between them. Nothing here runs a model."""
