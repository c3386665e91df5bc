"""What a run recorded, and its plots, metrics and files."""
