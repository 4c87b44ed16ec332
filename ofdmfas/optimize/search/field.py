"""A channel as the layout search sees it: spatial factors times fixed spectra."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import attrs
import numpy as np
from scipy.ndimage import spline_filter1d

from ofdmfas.channel.coupling import Coupling, uncoupled
from ofdmfas.errors import InputError
from ofdmfas.model import Problem, Region
from ofdmfas.model.channel import PROBE, Channel, delay_response, sum_paths
from ofdmfas.model.interference import Interference, Whitening, covariance_at, with_sources
from ofdmfas.model.layouts import frame_of
from ofdmfas.model.paths import is_plane
from ofdmfas.model.ports import Ports
from ofdmfas.model.problem import noise_power
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.numerics.compiled import kernel
from ofdmfas.optimize.gradient import differences
from ofdmfas.optimize.transceivers.sweeps import from_planes, sweep, to_planes

OVERSHOOT = 0.4  # of the sweeps that follow moving antennas


class Field(ABC):
    """g[k, m, n] = sum_l f[k, l](r_m) spectrum[k, l, n]. Complex arrays are held as planes.

    target  the users' weights in the sum
    """

    spectrum: Real
    target: Real | float = 1.0

    @abstractmethod
    def local(self, positions: Real) -> Real:
        """f, and its slopes along x and along y: (3, 2, M, K, L)."""

    def channel(self, positions: Real) -> Real:
        """g, (2, K, M, n)."""
        return summed(self.spectrum, self.local(positions)[0])

    def downhill(self, positions: Real, a: Real, sweeps: int) -> Real:
        """Minus the summed MSE's gradient (M, 2), once the multipliers are swept in place."""
        local = self.local(positions)
        w = sweep(self._channel_of(positions, local), a, sweeps, OVERSHOOT, self.target)
        return self.slope(positions, local, a, w)

    def slope(self, positions: Real, local: Real, a: Real, w: Real) -> Real:
        """That, for any multipliers and combiners."""
        steepest(tap_weights(self.spectrum, a, w), local, slope := np.empty(positions.shape))
        return slope

    def _channel_of(self, positions: Real, local: Real) -> Real:
        return summed(self.spectrum, local[0])


def summed(spectrum: Real, field: Real) -> Real:
    """g (2, K, M, n) from the paths' spectra (2, K, L, n) and spatial factors (2, M, K, L)."""
    g = np.zeros((2, field.shape[2], field.shape[1], spectrum.shape[3]))
    _sum_paths(spectrum, field, g)
    return g


@kernel
def _sum_paths(spectrum: Real, field: Real, g: Real) -> None:
    _, users, paths, size = spectrum.shape
    for k in range(users):
        for m in range(field.shape[1]):
            for p in range(paths):
                re, im = field[0, m, k, p], field[1, m, k, p]
                for n in range(size):
                    g[0, k, m, n] += re * spectrum[0, k, p, n] - im * spectrum[1, k, p, n]
                    g[1, k, m, n] += re * spectrum[1, k, p, n] + im * spectrum[0, k, p, n]


def tap_weights(spectrum: Real, a: Real, w: Real) -> Real:
    """T (2, M, K, L): a change df of the spatial factors lowers the summed MSE by 2 Re sum T df."""
    weights = np.empty((2, w.shape[1], *spectrum.shape[1:3]))
    _weigh_taps(spectrum, a, w, weights)
    return weights


@kernel
def _weigh_taps(spectrum: Real, a: Real, w: Real, weights: Real) -> None:
    _, users, paths, size = spectrum.shape
    weight = np.empty((2, size))
    for k in range(users):
        for m in range(w.shape[1]):
            for n in range(size):
                weight[0, n] = w[0, m, n] * a[0, k, n] + w[1, m, n] * a[1, k, n]
                weight[1, n] = w[0, m, n] * a[1, k, n] - w[1, m, n] * a[0, k, n]
            for p in range(paths):
                re = im = 0.0
                for n in range(size):
                    re += weight[0, n] * spectrum[0, k, p, n] - weight[1, n] * spectrum[1, k, p, n]
                    im += weight[0, n] * spectrum[1, k, p, n] + weight[1, n] * spectrum[0, k, p, n]
                weights[0, m, k, p], weights[1, m, k, p] = re, im


@kernel
def steepest(weights: Real, local: Real, slope: Real) -> None:
    """Fill ``slope`` (M, 2) with 2 Re sum T df along x and along y."""
    _, antennas, users, paths = weights.shape
    for m in range(antennas):
        x = y = 0.0
        for k in range(users):
            for p in range(paths):
                re, im = weights[0, m, k, p], weights[1, m, k, p]
                x += re * local[1, 0, m, k, p] - im * local[1, 1, m, k, p]
                y += re * local[2, 0, m, k, p] - im * local[2, 1, m, k, p]
        slope[m, 0], slope[m, 1] = 2 * x, 2 * y


class Waves(Field):
    """f[k, l](r) = exp(-j 2 pi r . direction[k, l]), with the waves' ``spectrum`` (n, K, L)."""

    def __init__(self, spectrum: Complex, direction: Real) -> None:
        self.spectrum, self._direction = to_planes(spectrum.transpose(1, 2, 0)), np.array(direction)

    def local(self, positions: Real) -> Real:
        out = np.empty((3, 2, len(positions), *self._direction.shape[:2]))
        _evaluate(positions, self._direction, out)
        return out


@kernel
def _evaluate(positions: Real, direction: Real, out: Real) -> None:
    for m in range(len(positions)):
        for k in range(len(direction)):
            for p in range(direction.shape[1]):
                u, v = 2 * math.pi * direction[k, p, 0], 2 * math.pi * direction[k, p, 1]
                phase = positions[m, 0] * u + positions[m, 1] * v
                re, im = math.cos(phase), -math.sin(phase)
                out[0, 0, m, k, p], out[0, 1, m, k, p] = re, im
                out[1, 0, m, k, p], out[1, 1, m, k, p] = u * im, -u * re
                out[2, 0, m, k, p], out[2, 1, m, k, p] = v * im, -v * re


class CoupledField(Field):
    """The spatial factors f of a lone antenna become C f."""

    def __init__(self, alone: Field, coupling: Coupling) -> None:
        self._alone, self._coupling, self.spectrum = alone, coupling, alone.spectrum

    def local(self, positions: Real) -> Real:
        """Those of lone antennas, by which to guess at good places."""
        return self._alone.local(positions)

    def channel(self, positions: Real) -> Real:
        return to_planes(
            self._coupling.matrix(positions) @ from_planes(self._alone.channel(positions))
        )

    def slope(self, positions: Real, local: Real, a: Real, w: Real) -> Real:
        """From d(C f) = C (df - d(C^-1) C f)."""
        factors = from_planes(local.swapaxes(0, 1)).reshape(3, len(positions), -1)
        c = self._coupling.matrix(positions)
        mixed = c @ factors[0]
        weights = c.T @ from_planes(tap_weights(self.spectrum, a, w)).reshape(len(c), -1)
        pairs = weights @ mixed.T
        loading = ((pairs + pairs.T)[..., None] * self._coupling.slope(positions)).sum(1)
        return np.ascontiguousarray(2 * ((weights * factors[1:]).sum(2).T - loading).real)

    def _channel_of(self, positions: Real, local: Real) -> Real:
        mixed = np.tensordot(self._coupling.matrix(positions), from_planes(local[0]), 1)
        return summed(self.spectrum, to_planes(mixed))


class WhitenedField(Field):
    """``noise`` is the interferers' own field, or a function from positions to (n, M, M)."""

    def __init__(self, users: Field, noise: Field | Callable[[Real], Complex]) -> None:
        self._users, self._noise, self.spectrum = users, noise, users.spectrum

    def local(self, positions: Real) -> Real:
        """Those of the users alone, by which to guess at good places."""
        return self._users.local(positions)

    def channel(self, positions: Real) -> Real:
        return self._whitened(positions)[0]

    def downhill(self, positions: Real, a: Real, sweeps: int) -> Real:
        """An interferer counts as a user whose multiplier is minus what w lets through."""
        g, whitening, sources = self._whitened(positions)
        w = whitening.restored(from_planes(sweep(g, a, sweeps, OVERSHOOT, self.target)).T)
        planes, noise = to_planes(w.T), self._noise
        slope = self._users.slope(positions, self._users.local(positions), a, planes)
        if isinstance(noise, Field):
            through = to_planes(-(w[:, None] @ sources.conj())[:, 0].T)
            return slope + noise.slope(positions, noise.local(positions), through, planes)
        return slope - differences(lambda r: noise_power(w, noise(r)).sum(), positions)

    def _whitened(self, positions: Real) -> tuple[Real, Whitening, Complex]:
        if isinstance(self._noise, Field):
            sources = from_planes(self._noise.channel(positions)).T
            whitening = Whitening(with_sources(sources))
        else:
            whitening, sources = Whitening(self._noise(positions)), np.zeros(0, complex)
        g = whitening.channel(from_planes(self._users.channel(positions)).T)
        return to_planes(g.T), whitening, sources


STEP = 1 / 6  # wavelengths; cubic splines then follow any plane wave to -50 dB
MARGIN = 4  # nodes outside the region, over which the splines forget their ends
LEFT_OUT = 1e-5  # of a user's power, in the frequency modes that are dropped
MOST_VALUES = 2**24
BATCH, BATCH_VALUES = 128, 2**18  # nodes asked of the channel at once, or more if these hold them


class Table(Field):
    """The spectra are each user's few modes in frequency, and the spatial factors are splines.

    ``spectra`` (n, K, D) are those of the taps, scaled to unit power. Where antennas affect each
    other, the splines hold one antenna alone: they steer the search, and the channel rates it.
    On ``ports`` the factors are exact, since a measured field is not smooth.
    """

    def __init__(
        self, taps: Taps, spectra: Complex, region: Region, ports: Real | None = None
    ) -> None:
        self._taps, self._spectra = taps, spectra
        together = taps.gains(PROBE)[0]
        alone = np.concatenate([taps.gains(r[None])[0] for r in PROBE])
        self._coupled = bool(np.linalg.norm(together - alone) > 1e-4 * np.linalg.norm(alone))
        x, y = nodes(region)
        points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
        count = len(points)
        points = points if ports is None else np.concatenate([points, ports])
        batch = 1 if self._coupled else max(BATCH, BATCH_VALUES // np.size(taps.channel.delay))
        batches = np.split(points, range(batch, len(points), batch))
        # In a basis of the taps' spectra, which on a wide band is far smaller than the band.
        basis, weights = np.linalg.qr(spectra.swapaxes(0, 1))
        each = (taps.gains(some)[0].swapaxes(0, 1) @ weights.swapaxes(1, 2) for some in batches)
        g = np.concatenate([part.astype(np.complex64) for part in each], axis=1)
        modes = _modes(g)
        factors = g @ modes.conj()
        self._on_ports = to_planes(factors[:, count:].swapaxes(0, 1))  # (2, S, K, Q)
        self._ports = {port.tobytes(): index for index, port in enumerate(points[count:] + 0.0)}
        values = to_planes(factors[:, :count].reshape(len(g), len(x), len(y), -1))
        for axis in (2, 3):
            values = spline_filter1d(values, axis=axis)
        self._splines = values.transpose(2, 3, 0, 1, 4).reshape(len(x), len(y), 2, -1).copy()
        self._origin = np.array([x[0], y[0]])
        self.spectrum = to_planes((basis @ modes).swapaxes(1, 2))

    def local(self, positions: Real) -> Real:
        out = np.zeros((3, 2, len(positions), self._splines.shape[3]))
        _interpolate(self._splines, self._origin, positions, out)
        out = out.reshape(3, 2, len(positions), *self.spectrum.shape[1:3])
        for m, position in enumerate(positions + 0.0 if self._ports else ()):
            if (port := self._ports.get(position.tobytes())) is not None:
                out[0, :, m] = self._on_ports[:, port]
        return out

    def channel(self, positions: Real) -> Real:
        return to_planes(self._exact(positions)) if self._coupled else super().channel(positions)

    def _exact(self, positions: Real) -> Complex:
        return sum_paths(self._spectra, self._taps.gains(positions)[0]).T


def nodes(region: Region) -> list[Real]:
    """Along x and along y."""
    counts = np.ceil(region.corner / STEP).astype(int) + MARGIN
    return [STEP * np.arange(-count, count + 1) for count in counts]


def _modes(g: Complex) -> Complex:
    """(K, n, Q): the eigenvectors across frequency of g (K, points, n) that matter to any user."""
    power, vectors = np.linalg.eigh(g.swapaxes(1, 2).astype(complex) @ g.conj())
    dropped = (np.cumsum(power, axis=1) <= LEFT_OUT * power.sum(1, keepdims=True)).sum(1).min()
    return np.asarray(vectors[..., min(dropped, power.shape[1] - 1) :])


@kernel
def _interpolate(splines: Real, origin: Real, positions: Real, out: Real) -> None:
    """Add the cubic B-splines' values, and their slopes along x and along y, to ``out``."""
    value, slope, first = np.zeros((2, 4)), np.zeros((2, 4)), np.zeros(2, np.int64)
    for m in range(len(positions)):
        for axis in range(2):
            place = (positions[m, axis] - origin[axis]) / STEP
            first[axis] = min(max(math.floor(place) - 1, 0), splines.shape[axis] - 4)
            for i in range(4):
                t = place - first[axis] - i
                outer, inner = max(2 - abs(t), 0.0), max(1 - abs(t), 0.0)
                value[axis, i] = (outer**3 - 4 * inner**3) / 6
                slope[axis, i] = math.copysign(outer**2 - 4 * inner**2, -t) / (2 * STEP)
        for i in range(4):
            for j in range(4):
                node = splines[first[0] + i, first[1] + j]
                flat = value[0, i] * value[1, j]
                along_x, along_y = slope[0, i] * value[1, j], value[0, i] * slope[1, j]
                for part in range(2):
                    for q in range(splines.shape[3]):
                        out[0, part, m, q] += flat * node[part, q]
                    for q in range(splines.shape[3]):
                        out[1, part, m, q] += along_x * node[part, q]
                    for q in range(splines.shape[3]):
                        out[2, part, m, q] += along_y * node[part, q]


FEW_PATHS = 24  # a user, up to which evaluating them is quicker than a table


def few_waves(channel: Channel) -> bool:
    """Whether the channel is plane waves, and few enough to take them one by one."""
    return is_plane(channel) and channel.gain.shape[1] <= FEW_PATHS


def field_of(problem: Problem, subcarriers: Integers) -> Field:
    """The channel on these subcarriers, in the form that is quickest to search."""
    field, noise = _array_field(problem, subcarriers), problem.noise_covariance
    grid = problem.numerology
    if isinstance(noise, Interference):
        theirs = Problem(
            noise.channel,
            power=noise.power,
            antennas=problem.antennas,
            region=problem.region,
            numerology=grid,
        )
        field = WhitenedField(field, _array_field(theirs, subcarriers))
    elif noise is not None:
        field = WhitenedField(field, lambda r: covariance_at(noise, r, grid)[subcarriers])
    field.target = np.array(problem.weights)
    return field


def _array_field(problem: Problem, subcarriers: Integers) -> Field:
    channel, coupling = uncoupled(problem.channel)
    if coupling is None:
        return _lone_field(problem, subcarriers)
    return CoupledField(_lone_field(attrs.evolve(problem, paths=channel), subcarriers), coupling)


def _lone_field(problem: Problem, subcarriers: Integers) -> Field:
    channel, grid = problem.channel, problem.numerology
    indices, scale = grid.indices[subcarriers], np.sqrt(problem.power)[:, None]
    frame = frame_of(problem.region, problem.antennas)
    ports = problem.region.points if isinstance(problem.region, Ports) else None
    places = math.prod(map(len, nodes(frame))) + (0 if ports is None else len(ports))
    values = places * channel.users * len(subcarriers)
    if not few_waves(channel) and values <= MOST_VALUES:
        taps = Taps(channel)
        spectra = scale * delay_response(indices, taps.delay, grid.subcarriers)
        return Table(taps, spectra, frame, ports)
    try:
        paths = problem.paths.scaled(scale)
    except InputError as error:
        raise InputError(
            f"{error}, and a table of it would take {values:,} values, over the limit of "
            f"{MOST_VALUES:,}; use a smaller region"
        ) from None
    spectrum = paths.gain * delay_response(indices, paths.delay, grid.subcarriers)
    return Waves(spectrum, paths.direction)
