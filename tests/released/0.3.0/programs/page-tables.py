from pathlib import Path

from ofdmfas.io import read_paths
from ofdmfas.model import Numerology

Path("room.csv").write_text("""\
user,gain_re,gain_im,delay_ns,theta_deg,phi_deg
door,0.8,0.1,0,90,45
door,-0.2,0.3,75,60,120
desk,0.5,-0.5,25,100,10
""")
paths = read_paths("room.csv", numerology=Numerology(bandwidth_hz=40e6))
assert paths.gain.shape == (2, 2)  # desk, padded with a zero gain, then door
assert paths.delay[1, 1].round(9) == 3  # samples

import numpy as np

ones = np.ones((3, 2))
np.savez("room.npz", gain=1j * ones, delay_ns=50 * ones, theta_rad=ones, phi_rad=2 * ones)
assert read_paths("room.npz").users == 3

near = read_paths("room.csv", users=["door"], remove_delay=True, normalize=True)
assert near.users == 1 and np.isclose((abs(near.gain) ** 2).sum(), 1)

from ofdmfas.io import read_scan

Path("rail.csv").write_text("""\
user,x_mm,magnitude_db,phase_deg
door,0,-60,90
door,50,-66,0
desk,0,-71,45
desk,50,-58,180
""")
scan = read_scan("rail.csv", numerology=Numerology(carrier_hz=3.5e9), normalize=True)
assert scan.users == 2 and scan.points.round(2).tolist() == [[-0.29, 0], [0.29, 0]]

from ofdmfas.io import read_data

Path("readings.csv").write_text("""\
Hall 2, morning

sensor;temperature;humidity
north;21,5;0,43
south;19;0,51
""")
data = read_data("readings.csv")
assert data.values.tolist() == [[21.5, 0.43], [19.0, 0.51]]
assert data.users == ("north", "south")
assert data.columns == ("temperature", "humidity")
assert data.where(1, 0) == "readings.csv, line 5 (south), column 2 (temperature)"
