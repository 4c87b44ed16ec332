"""Files that hold a channel."""
