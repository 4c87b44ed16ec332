"""Carrying a stream of ticks through a radio that streams, or that sends timed bursts."""
