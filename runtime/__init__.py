"""Errors, argument checks, files, interrupts and compilation. Private: nothing here is kept stable."""
