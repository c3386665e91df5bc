"""The `FMU` block: FMI 2 and 3, by co-simulation or model exchange, through FMPy."""
