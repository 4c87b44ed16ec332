"""A channel estimated as a few plane waves."""
