from ofdmfas import blocks, flows

loop = flows.build_loop({"control.effort": 0.1})
correction = loop.flowgraph.blocks["correction"]  # wired by control(controller, cfo=correction)
offset = blocks.CarrierOffset([0.01, -0.02, 0, 0.005, 0.03])
loop.flowgraph.insert(offset, after=correction)
loop.flowgraph.connect(correction.rotation, offset.earlier)
loop.flowgraph.disconnect(loop.formula.rotation)
loop.flowgraph.connect(offset.rotation, loop.formula.rotation)

result = flows.run(loop)
assert result.mse < 0.06
assert abs(result.unexplained) < 0.002
