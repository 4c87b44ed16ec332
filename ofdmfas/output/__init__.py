"""Writing files, figures and progress."""
