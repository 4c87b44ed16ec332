"""The users' transmitters."""
