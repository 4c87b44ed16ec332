"""The picture of a running flowgraph, and where it is shown."""
