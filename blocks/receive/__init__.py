"""The receiver, and the scoring of its output."""
