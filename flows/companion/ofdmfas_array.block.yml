id: ofdmfas_array
label: ofdmfas Array
category: '[ofdmfas]'
flags: [python]

parameters:
- id: antennas
  label: Antennas
  dtype: int
  default: '2'

inputs:
- label: antenna
  domain: stream
  dtype: complex
  multiplicity: ${antennas}

asserts:
- ${ 1 <= antennas }

templates:
  imports: |-
    import sys; sys.path.append(@FOLDER@)
    import ofdmfas_gr
  make: ofdmfas_gr.Array(${antennas})

documentation: |-
  Takes the samples of the receiving antennas, one stream for each, back to the loop that the ofdmfas Users block runs. They may come at any gain, and up to radio.max_delay samples late. The loop finds its frames, estimates the channel, and chooses the precoders, the combiners and the antennas' positions.

file_format: 1
