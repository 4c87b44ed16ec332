"""Figures of stored studies."""
