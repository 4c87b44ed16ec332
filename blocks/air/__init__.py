"""What lies between the users and the receiver: the channel and the noise, or a radio."""
