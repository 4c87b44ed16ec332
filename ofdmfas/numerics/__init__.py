"""Array types, and the compiling of inner loops."""
