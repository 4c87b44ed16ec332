id: ofdmfas_users
label: ofdmfas Users
category: '[ofdmfas]'
flags: [python, throttle]

parameters:
- id: users
  label: Users
  dtype: int
  default: '3'
- id: arguments
  label: Arguments
  dtype: string
  default: --set run.symbols=2000
- id: python
  label: Python with ofdmfas
  dtype: string
  default: @PYTHON@
  hide: part

outputs:
- label: user
  domain: stream
  dtype: complex
  multiplicity: ${users}
- id: positions
  domain: message
  optional: true

asserts:
- ${ 1 <= users }

templates:
  imports: |-
    import sys; sys.path.append(@FOLDER@)
    import ofdmfas_gr
  make: ofdmfas_gr.Users(self, ${users}, ${python}, ${arguments})

documentation: |-
  Sends the OFDM samples of the users of an over-the-air computation, one stream for each. Take them through a channel or a radio to an ofdmfas Array block, which closes the loop.

  The block runs "ofdmfas run" in the given Python, with these Arguments: a scenario file, --set KEY=VALUE, --out DIR and so on. The graph ends when the run does, and exits with the run's status if that failed. Stopping the graph ends the run, which prints its result.

  positions: a pair of the symbol "positions" and the vector x0, y0, x1, y1, ... in wavelengths, whenever the antennas are to move. The streams carry the same vector as the tag "positions", on the exact sample.

file_format: 1
