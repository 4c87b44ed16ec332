"""SigMF captures, and the side files beside them."""
