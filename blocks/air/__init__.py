"""The channel, and what impairs a signal on its way."""
