"""A channel of too many rays to tell apart, estimated as a random field."""
