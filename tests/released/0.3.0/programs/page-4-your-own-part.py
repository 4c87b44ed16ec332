import attrs
import numpy as np

from ofdmfas.abc import Distortion, Stage


@attrs.frozen
class IQImbalance(Stage):
    """Each antenna's Q branch is off in gain and in phase, uniformly within these bounds."""

    gain_db: float = 1.0
    phase_deg: float = 5.0
    place = "receiver"

    def draw(self, rng, size):
        gain_db, phase_deg = rng.uniform(-1, 1, (2, size)) * [[self.gain_db], [self.phase_deg]]
        return 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))

    def block(self, context):
        mismatch = context.drawn[:, None]
        return lambda y: y.real + 1j * (y * mismatch).imag

    def distortion(self, context, signal):
        """The block is mu y + nu conj(y), so each subcarrier gains the image of its mirror."""
        mu, nu = (1 + context.drawn) / 2, (1 - context.drawn.conj()) / 2
        mirrored = signal.covariance[..., -np.arange(signal.power.shape[1])].conj()
        image = np.outer(nu, nu.conj())[..., None] * mirrored
        return Distortion(gain=mu[:, None], covariance=image)

from ofdmfas import flows

scenario = flows.Scenario({"control.effort": 0.1, "run.symbols": 400, "run.baseline": False})
ideal = flows.run(scenario)
skewed = flows.run(scenario.replace({"impairments.stages": IQImbalance, "stage.gain_db": 2}))
assert skewed.mse > 1.2 * ideal.mse
assert skewed.verdict == "passed" and skewed.prediction.terms["iq_imbalance"] > 0.005

from ofdmfas.optimize import design_at, fixed_layout, mse_gradient


def descent(problem, *, start=None, effort=1.0, rng=None, step=0.1):
    design = design_at(problem, fixed_layout(problem.region, problem.antennas), rng=rng)
    for iteration in range(20):
        yield design
        slope = mse_gradient(problem, design).positions
        moved = design.positions - step * 0.9**iteration * slope / np.abs(slope).max()
        design = design_at(problem, problem.region.project(moved), start=design, restarts=0)


ours, fixed = (flows.optimize({"control.scheme": scheme}) for scheme in (descent, "fpa"))
assert ours.mse < fixed.mse
print(flows.run(scenario.replace({"control.scheme": descent})))

@attrs.frozen
class Ring:
    radius: float = 1.5
    min_spacing: float = 0.5  # optional: pictures and the search heed it

    def allows(self, positions):
        z = np.asarray(positions) @ [1, 1j]
        gaps = abs(z[:, None] - z)[np.triu_indices(len(z), 1)]
        return np.allclose(abs(z), self.radius) and (gaps >= self.min_spacing).all()

    def project(self, positions):
        angles = np.angle(np.asarray(positions) @ [1, 1j])
        return self.radius * np.column_stack([np.cos(angles), np.sin(angles)])

    def sample(self, antennas, rng):
        layouts = (self.project(rng.standard_normal((antennas, 2))) for _ in range(1000))
        return next(filter(self.allows, layouts))

    def can_move(self, antennas):
        return True


result = flows.run(scenario.replace({"array.region": Ring()}))
assert Ring().allows(result.design.positions)

class SpectralMask:
    """10 dB down beyond the 20th subcarrier on either side."""

    def most(self, subcarriers):
        return np.where(abs(subcarriers) > 20, 0.1**0.5, 1.0)[:, None]

    def usage(self, b, subcarriers):
        """The share of its limit that each user takes."""
        return (abs(b / self.most(subcarriers)) ** 2).max(0)

    def precoders(self, gain, csi_error, subcarriers):
        """The allowed b that minimizes |gain b - 1|^2 + csi_error |b|^2."""
        b = gain.conj() / (abs(gain) ** 2 + csi_error + 1e-30)
        return b / np.maximum(abs(b) / self.most(subcarriers), 1)


design = flows.run(scenario.replace({"control.power": SpectralMask()})).design
assert np.isclose((abs(design.b[:, 21:44]) ** 2).max(), 10 * 0.1)
