"""An atom, models and objectives as a user writes them, and tables of states."""

import math

import numpy as np
import torch

import torchsim


class Lossy(torchsim.Atom):
    """A delay line, so its phase grows with the frequency and is not periodic in the control."""

    def response(self, phases, frequency_ratio):
        return (0.8 + 0.2 * phases.cos()) * torch.exp(1j * phases * frequency_ratio)


class Diagonal(torchsim.Propagation):
    """Each atom lights only the one behind it, so the gradient is a short closed form."""

    def ends(self, geometry, channel):
        h = channel.response(geometry)
        atoms, antennas = torch.arange(h.shape[2]), torch.arange(geometry.antennas)
        return h, (0.2 * torch.exp(2j * atoms[:, None].double() * antennas)).to(h.dtype)

    def transfer(self, geometry, channel, responses, morph):
        h, feed = self.ends(geometry, channel)
        return (h * (responses[:, 0].prod(1) * torch.exp(1j * morph.sum(1)))[:, None]) @ feed

    def linearize(self, limits, channel, fixed, compiled):
        return DiagonalSlopes(self, limits, channel, fixed)


class DiagonalSlopes(torchsim.Linearization):
    calls = 0

    def __call__(self, responses, morph):
        DiagonalSlopes.calls += 1
        h, feed = self.propagation.ends(self.limits.geometry, self.channel)
        through = responses[:, 0].prod(1) * torch.exp(1j * morph.sum(1))

        def pullback(sensitivity):
            by_log = (h * (sensitivity @ feed.mT)).sum(1) * through
            by_response = torch.zeros_like(responses)
            by_response[:, 0] = by_log[:, None] / responses[:, 0]
            return by_response, -by_log.imag[:, None].expand_as(morph)

        return (h * through[:, None]) @ feed, pullback


class InPhases(torchsim.Propagation):
    """It has `cascade` only, as in the first release."""

    def cascade(self, geometry, channel, phases, morph):
        responses = (0.8 + 0.2 * phases.cos()) * torch.exp(1j * phases)
        return Diagonal().transfer(geometry, channel, responses[:, None], morph)


def root_rates(rates):
    return (rates + 0.1).sqrt().sum(1)


class Satisfaction(torchsim.Objective):
    def value(self, rates, weights):
        return (weights * torch.tanh(rates / 3)).sum(1)


class PerWatt(torchsim.Objective):
    def score(self, link):
        return link.rates.sum(1) / (link.power_w + 1)


def uneven_s21(states, seed=0):
    """Unsorted and lossy."""
    size, turns = np.random.default_rng([seed, states]).random((2, states))
    return (0.6 + 0.4 * size) * np.exp(2j * math.pi * turns)


def dispersive_table(states=5):
    """From 26 to 30 GHz, with a small reflection; each state has a delay of its own."""
    frequencies = np.linspace(26e9, 30e9, 5)
    seconds = np.linspace(2e-11, 6e-11, states)[:, None]
    s21 = 0.9 * uneven_s21(states)[:, None] * np.exp(-2j * math.pi * (frequencies - 28e9) * seconds)
    return torchsim.AtomTable(s21, 0.2j * s21, frequencies, np.arange(states) / 2)
