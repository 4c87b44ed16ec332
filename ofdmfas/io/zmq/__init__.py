"""GNU Radio's ZeroMQ stream format."""
