"""The paper's formulas as plain loops, sharing no code with the library."""

import cmath
import math

import numpy as np


def points(geometry, morph):
    """[x, y, z] of the antennas and of each layer's atoms, from the stack's axis."""
    (nx, nz), c = geometry.atoms, geometry.atom_spacing
    line = [
        (0, (m - (geometry.antennas - 1) / 2) * geometry.antenna_spacing)
        for m in range(geometry.antennas)
    ]
    planes, depth = [[(x, 0.0, z) for x, z in geometry.antenna_positions or line]], 0.0
    for gap, heights in zip(geometry.layer_gaps, np.asarray(morph), strict=True):
        depth += gap
        planes.append(
            [
                ((n % nx - (nx - 1) / 2) * c, depth + heights[n], (n // nx - (nz - 1) / 2) * c)
                for n in range(nx * nz)
            ]
        )
    return planes


def gap_matrices(geometry, morph, passive=False):
    planes, matrices = points(geometry, morph), []
    for layer in range(geometry.layers):
        area = geometry.atom_area if layer else geometry.antenna_area
        matrix = np.zeros((len(planes[layer + 1]), len(planes[layer])), complex)
        for n, target in enumerate(planes[layer + 1]):
            for m, source in enumerate(planes[layer]):
                d = math.dist(target, source)
                cosine = (target[1] - source[1]) / d
                wave = cmath.exp(2j * math.pi * d)
                matrix[n, m] = area * cosine / d * (1 / (2 * math.pi * d) - 1j) * wave
        matrices.append(matrix / max(1, np.linalg.norm(matrix, 2)) if passive else matrix)
    return matrices


def point_channels(geometry, channel, drop, heights):
    atoms = points(geometry, [np.asarray(heights)] * geometry.layers)[-1]
    h = np.zeros((channel.users, len(atoms)), complex)
    for k, n in np.ndindex(h.shape):
        x, y, z = channel.positions[drop, k].tolist()
        y += sum(geometry.layer_gaps)
        d = math.dist((x, y, z), atoms[n])
        wave = cmath.exp(2j * math.pi * d) * (1 / (2 * math.pi * d) - 1j) / d
        h[k, n] = channel.gain[drop, k].item() * geometry.atom_area * (y - atoms[n][1]) / d * wave
    return h


def user_channels(geometry, channel, drop, heights):
    if channel.positions is not None:
        return point_channels(geometry, channel, drop, heights)
    if channel.matrix is not None:
        return channel.matrix[drop].numpy()
    h = np.zeros((channel.users, geometry.atoms_per_layer), complex)
    for k, n in np.ndindex(h.shape):
        x, z = (i * geometry.atom_spacing for i in divmod(n, geometry.atoms[0])[::-1])
        parts = (p[drop, k].tolist() for p in (channel.gain, channel.azimuth, channel.zenith))
        for gain, az, ze in zip(*parts, strict=True):
            path = (x * math.cos(az) + float(heights[n]) * math.sin(az)) * math.sin(ze)
            h[k, n] += gain * cmath.exp(2j * math.pi * (path + z * math.cos(ze)))
    return h


def transfer(geometry, phases, morph, passive=False):
    """[N, M] from the antennas to just after the last layer."""
    field = np.eye(geometry.antennas)
    for matrix, row in zip(gap_matrices(geometry, morph, passive), np.asarray(phases), strict=True):
        field = np.diag(np.exp(1j * row)) @ matrix @ field
    return field


def cascade(geometry, channel, drop, phases, morph, passive=False):
    h = user_channels(geometry, channel, drop, morph[-1])
    return h @ transfer(geometry, phases, morph, passive)


def rates(g, w, noise_dbm):
    noise = np.broadcast_to(10 ** (np.asarray(noise_dbm) / 10) / 1000, len(g))
    result = []
    for k in range(len(g)):
        power = [abs(g[k] @ w[:, i]) ** 2 for i in range(len(g))]
        result.append(math.log2(1 + power[k] / (sum(power[:k] + power[k + 1 :]) + noise[k])))
    return np.array(result)


def closest_distance(geometry, morph):
    """The least distance over all pairs of points in consecutive planes."""
    planes = points(geometry, morph)
    pairs = zip(planes, planes[1:], strict=False)  # noqa: RUF007
    return min(math.dist(a, b) for before, after in pairs for a in before for b in after)


def largest_step(geometry, morph):
    grid = np.asarray(morph).reshape(geometry.layers, *geometry.atoms[::-1])
    return max(np.abs(np.diff(grid, axis=axis)).max(initial=0) for axis in (1, 2))


def check_hardware(problem, phases, morph):
    """Assert that one design can be built."""
    geometry = problem.geometry
    assert np.abs(morph).max() <= geometry.morph_range + 1e-9
    assert closest_distance(geometry, morph) >= geometry.min_distance - 1e-9
    if geometry.max_step is not None:
        assert largest_step(geometry, morph) <= geometry.max_step + 1e-9
    if problem.bits is not None:
        levels = phases / (2 * math.pi) * 2**problem.bits
        np.testing.assert_allclose(levels, levels.round(), atol=1e-9)
    rigid = {
        "rsim": morph,
        "hsim": morph[1:-1],
        "dsim": morph - morph[:, :1],
        "sfim": morph[:0],
    }
    assert not rigid[problem.architecture].any()
    if problem.channel.matrix is not None:
        assert not morph[-1].any()


def check_result(result):
    """Assert that a result's rates are true, that it can be built and that its flags hold."""
    problem, geometry = result.problem, result.problem.geometry
    for drop in range(problem.drops):
        phases, morph, w = (part[drop].numpy() for part in result.design.parts)
        g = cascade(geometry, problem.channel, drop, phases, morph, problem.passive)
        noise = np.broadcast_to(np.asarray(problem.noise_dbm), (problem.drops, problem.users))
        true = rates(g, w, noise[drop])
        np.testing.assert_allclose(result.rates[drop], true, rtol=1e-6, atol=1e-9)
        assert np.linalg.norm(w) ** 2 <= 10 ** (problem.power_dbm / 10) / 1000 * (1 + 1e-9)
        check_hardware(problem, phases, morph)
        if problem.precoding == "diagonal":
            assert not (w * (1 - np.eye(*w.shape))).any()
        met = (true >= problem.thresholds[drop].numpy() * (1 - 1e-6) - 1e-12).all()
        assert bool(result.feasible[drop]) == met
        assert (result.status[drop] == "QoS not met") == (not met) or result.interrupted
    assert result.history.isfinite().all() and result.power_gain.isfinite().all()
    np.testing.assert_allclose(result.history[:, -1], result.sum_rate, rtol=1e-9, atol=1e-12)
