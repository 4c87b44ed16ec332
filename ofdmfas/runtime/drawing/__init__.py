"""Pictures of flowgraphs."""
