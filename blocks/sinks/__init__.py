"""Blocks that keep a stream."""
