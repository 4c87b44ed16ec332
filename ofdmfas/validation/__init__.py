"""Checks of users' values, the limits on size, and settings that carry their own."""
