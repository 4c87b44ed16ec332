"""Precoders and combiners for a given layout."""
