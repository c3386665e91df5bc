"""Parameter sweeps: their cases, workers and resumable folders."""
