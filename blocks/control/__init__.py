"""The blocks that close the loop."""
