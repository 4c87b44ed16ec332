"""Text tables, and users' data in them."""
