"""Files of h measured at points, in place of paths."""
