"""One reader for each kind of path file."""
