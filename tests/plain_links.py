"""MIMO rates and the checks of a `MaximizeResult`, in plain NumPy."""

import numpy as np
import plain

import torchsim as ts


def watts(dbm):
    return 10 ** (np.asarray(dbm, float) / 10) / 1000


def capacity(g, power_dbm=25, noise_dbm=-104):
    """Of one matrix. The weakest mode is given up until no power is negative."""
    gains = np.linalg.svd(g / np.sqrt(watts(noise_dbm)).reshape(-1, 1), compute_uv=False) ** 2
    gains = gains[gains > 1e-20 * gains[0]]
    while len(gains):
        level = (watts(power_dbm) + (1 / gains).sum()) / len(gains)
        if level >= 1 / gains[-1]:
            return np.log2(level * gains).sum()
        gains = gains[:-1]
    return 0.0


def uplink_rates(g, power_dbm, noise_dbm=-104):
    power = np.broadcast_to(watts(power_dbm), len(g))
    rates = []
    for k, own in enumerate(g):
        rest = watts(noise_dbm) * np.eye(g.shape[1], dtype=complex)
        for i, other in enumerate(g):
            if i != k:
                rest += power[i] * np.outer(other, other.conj())
        rates.append(np.log2(1 + power[k] * (own.conj() @ np.linalg.solve(rest, own)).real))
    return np.array(rates)


def cascades(found, drop):
    """Each stack's G, after asserting that its design can be built and gives `found.channels`.

    Only the paper's model has plain loops; the others are tested against `cascaded_channel`.
    """
    result = []
    for index, stack in enumerate(found.stacks):
        phases = found.phases[index][drop].numpy()
        morph = found.morph[index][drop].numpy()
        plain.check_hardware(stack, phases, morph)
        if (stack.propagation, stack.atom, stack.band) == ("diffraction", None, None):
            g = plain.cascade(stack.geometry, stack.channel, drop, phases, morph, stack.passive)
        else:
            options = {name: getattr(stack, name) for name in ("propagation", "atom", "band")}
            g = ts.cascaded_channel(stack.geometry, stack.channel[drop], phases, morph, **options)
            g = g[0].numpy()
        assert np.linalg.norm(found.channels[index][drop].numpy() - g) <= 1e-8 * np.linalg.norm(g)
        result.append(g)
    return result
