"""When to sound, where to stand and what to send."""
