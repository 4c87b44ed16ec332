"""Models that draw a channel, and the motors that move antennas through it."""
