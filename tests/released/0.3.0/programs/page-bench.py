from ofdmfas import flows

keys = {"control.scheme": "fpa", "control.feedback_bits": 8, "control.feedback_loss": 0.02}
result = flows.run(keys | {"run.symbols": 600})
print(result.prediction.terms["feedback"], result.feedback.lost, result.data_share)
