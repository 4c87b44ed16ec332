"""Functions of users' own data, computed through the waveform chain."""
