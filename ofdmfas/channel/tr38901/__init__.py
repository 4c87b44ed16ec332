"""The clustered delay lines of 3GPP TR 38.901.

The tables beside this file are 3GPP's figures: tables 7.7.1-1 to 7.7.1-5 and 7.5-3, as read from
Sionna 2.2.0, NeoRadium 0.5.3 and HermesPy 1.6.0, which agree on every cell.
"""
