"""A channel learnt as a few plane waves."""
