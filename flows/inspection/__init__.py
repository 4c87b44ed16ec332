"""Describing, analyzing and replaying what is stored."""
