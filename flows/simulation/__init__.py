"""A scenario's closed loop: drawn, wired, run, written up and replayed."""
