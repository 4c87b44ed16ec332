"""A scenario: its keys, its files, and the user's code that it names."""
