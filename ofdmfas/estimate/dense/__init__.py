"""A channel of too many rays to tell apart, learnt as a random field."""
