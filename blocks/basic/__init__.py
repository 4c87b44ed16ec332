"""Blocks that know nothing of OFDM."""
