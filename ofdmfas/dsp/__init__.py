"""Signal processing on samples: the kernels and their state."""
