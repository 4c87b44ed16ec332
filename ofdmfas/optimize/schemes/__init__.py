"""The built-in schemes, one a file."""
