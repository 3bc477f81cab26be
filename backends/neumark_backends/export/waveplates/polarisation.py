"""The plates that turn a polarisation into H, and those that make a ket from H light. Angles are in degrees."""

import numpy as np

from neumark.for_backends import Complex, squared
from neumark_backends.export.waveplates.train import NEGLIGIBLE, Displacer, Element, H, Plate, V, matrix_of

_SAME_ANGLE = 1e-8
_DECIMALS = 11


def wrapped(angle: float, period: float) -> float:
    """The same angle from 0 to below the period, and exactly 0 where it is 0 but for rounding."""
    angle = round(float(angle) % period, _DECIMALS)
    return angle if _SAME_ANGLE < angle < period - _SAME_ANGLE else 0.0


def ellipse(light: Complex) -> tuple[float, float]:
    """The azimuth and the ellipticity of a Jones vector. Circular light gets the azimuth 45°, and darkness 0°."""
    if np.linalg.norm(light) < NEGLIGIBLE:
        return 0.0, 0.0
    h, v = squared(light) / squared(light).sum()
    coherence = 2 * light[H].conjugate() * light[V] / squared(light).sum()
    s1, s2, s3 = h - v, coherence.real, coherence.imag
    azimuth = np.arctan2(s2, s1) if np.hypot(s1, s2) > NEGLIGIBLE else np.pi / 2
    ellipticity = np.arctan2(s3, np.hypot(s1, s2)) if abs(s3) * np.linalg.norm(light) > NEGLIGIBLE else 0.0
    return float(np.degrees(azimuth / 2)), float(np.degrees(ellipticity / 2))


def analyser(path: int, light: Complex) -> list[Plate]:
    """The fewest plates that turn this light into H. A quarter-wave plate along either axis makes an ellipse a line."""
    azimuth, ellipticity = ellipse(light)
    if not ellipticity:
        return [_half_wave(path, azimuth, 0)] if wrapped(azimuth, 180) else []
    if not wrapped(azimuth + ellipticity, 180):
        return [_quarter_wave(path, azimuth + 90)]
    line = np.radians(azimuth - ellipticity)
    return [_quarter_wave(path, azimuth), *analyser(path, np.array([np.cos(line), np.sin(line)]))]


def preparing_elements(kets: Complex) -> list[tuple[Element, ...]]:
    """The same elements at other angles for each ket, whose component k leaves in path k // 2.

    Each displacer takes the V light on to a new path. Last, each path gets its polarisation. We work backwards, so that
    the earlier plates supply the phase that the later ones need.
    """
    targets = np.pad(kets, [(0, 0), (0, kets.shape[1] % 2)]).reshape(len(kets), -1, 2)
    last = int(np.flatnonzero(np.abs(targets).max(axis=(0, 2)) > NEGLIGIBLE)[-1])
    chains: list[list[Element]] = [[] for _ in kets]

    def put_first(path: int, arriving: int, wanted: Complex) -> Complex:
        """Add the plates that make the `wanted` Jones vectors. Returns the amplitudes that must arrive at them."""
        found = _polarisers(path, arriving, wanted)
        for chain, plates in zip(chains, found, strict=True):
            chain[:0] = plates
        return np.asarray(np.vecdot([matrix_of(plates)[:, arriving] for plates in found], wanted))

    onward = put_first(last, V if last else H, targets[:, last])
    staying = {path: put_first(path, H, targets[:, path]) for path in reversed(range(last))}
    for path, amplitudes in staying.items():
        for chain in chains:
            chain.insert(0, Displacer(1))
        onward = put_first(path, V if path else H, np.column_stack([amplitudes, onward]))
    return list(map(tuple, chains))


def _polarisers(path: int, arriving: int, targets: Complex) -> list[list[Plate]]:
    """The same plates at other angles for each row of `targets`, which they make from H or from V up to a factor."""
    ellipses = [ellipse(target) for target in targets]
    if any(ellipticity for _, ellipticity in ellipses):
        return [
            [_half_wave(path, 90 * arriving, azimuth + ellipticity), _quarter_wave(path, azimuth)]
            for azimuth, ellipticity in ellipses
        ]
    is_needed = np.abs(targets[:, 1 - arriving]).max() > NEGLIGIBLE
    return [[_half_wave(path, 90 * arriving, azimuth)] if is_needed else [] for azimuth, _ in ellipses]


def _half_wave(path: int, before: float, after: float) -> Plate:
    """It mirrors one linear polarisation into the other."""
    return Plate("half_wave", path, wrapped((before + after) / 2, 90))


def _quarter_wave(path: int, angle: float) -> Plate:
    return Plate("quarter_wave", path, wrapped(angle, 180))
