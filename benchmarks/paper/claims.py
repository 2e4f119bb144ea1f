"""Each number and claim in the results section of Magbool et al., with the rule that judges it.

A claim has a measure, which is computed from the means over the drops, and a rule. The measure's
95% interval comes from a paired bootstrap: each resample takes the same drops at every point.

- A claim holds if all of the interval meets the rule, and fails if none does. Else it is undecided.
- A number must be within 15% of the paper's; a power within 2 dB; a share within 5 points.
- For a claim in words, the brackets say what we measure, and the threshold is our reading of it.
- The grids are ours. A claim with "always" is judged between the values that the paper names.
- Phases are continuous unless a claim says otherwise.
- An iteration of the fast solver is not one of the paper's, so only AO tests claims on iterations.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from torchsim.sweeps._paper_sweeps import ARCHITECTURES
from torchsim.sweeps._sweep_data import PointData, SweepData

SMOOTH = "continuous"
CURVES = [(name, bits) for name in ARCHITECTURES for bits in (SMOOTH, 2)]
FLEXIBLE = ("sfim", "hsim", "dsim")
RATE, PERCENT, DBM, WAVES = "{:.2f}", "{:.1f}%", "{:.1f} dBm", "{:.2f}λ"
RESAMPLES = 1000


@dataclass(frozen=True)
class Results:
    """The means of one sweep as the claims need them, over the drops in `picks` or over all."""

    data: SweepData
    picks: np.ndarray | None = None
    points: dict[tuple, PointData] = field(default_factory=dict)  # those found so far

    def resamples(self) -> Iterator["Results"]:
        drops = self.data.settings["drops"]
        for picks in np.random.default_rng(0).integers(drops, size=(RESAMPLES, drops)):
            yield replace(self, picks=picks)

    def point(self, **labels: Any) -> PointData:
        if (key := tuple(labels.items())) not in self.points:
            self.points[key] = self.data.at(**labels)
        return self.points[key]

    def picked(self, by_drop: np.ndarray) -> np.ndarray:
        return by_drop if self.picks is None else by_drop[self.picks]

    def rate(self, name: str, at: Any, bits: Any = SMOOTH) -> float:
        """The mean sum rate where the sweep's first setting is `at`."""
        labels = {"bits": bits} if "bits" in self.data.varied else {}
        labels |= {"architecture": name, self.data.varied[0]: at}
        return self.picked(self.point(**labels).sum_rate).mean()

    @property
    def axis(self) -> np.ndarray:
        return np.array(self.data.values(self.data.varied[0]), dtype=object)

    def curve(self, name: str, bits: Any = SMOOTH) -> np.ndarray:
        return np.array([self.rate(name, at, bits) for at in self.axis])

    def rise(self, name: str, start: Any, end: Any, bits: Any = SMOOTH) -> float:
        return self.rate(name, end, bits) - self.rate(name, start, bits)

    def growth(self, name: str, start: Any, end: Any) -> float:
        return 100 * self.rise(name, start, end) / self.rate(name, start)

    def gain(self, name: str, at: Any, bits: Any = SMOOTH) -> float:
        """Per cent over RSIM with continuous phases."""
        return 100 * (self.rate(name, at, bits) / self.rate("rsim", at) - 1)

    def least_lead(self, name: str, places: Iterable[Any]) -> float:
        """With 2-bit phases, over RSIM with continuous phases."""
        return min(self.rate(name, at, 2) - self.rate("rsim", at) for at in places)

    def history(self, name: str, bits: Any) -> np.ndarray:
        return self.picked(self.point(architecture=name, bits=bits).arrays["history"]).mean(0)

    def share(self, name: str, bits: Any, iteration: int) -> float:
        """Per cent of the whole gain over the start that is there after `iteration`."""
        gained = self.history(name, bits) - self.history(name, bits)[0]
        return 100 * gained[: iteration + 1][-1] / gained[-1] if gained[-1] > 0 else 100.0

    def morph(self, name: str) -> np.ndarray:
        return self.picked(self.point(architecture=name).arrays["morph"])

    def layer_difference(self) -> float:
        pairs = combinations(self.morph("sfim").swapaxes(0, 1), 2)
        return float(np.mean([np.sqrt(((a - b) ** 2).mean(1)) for a, b in pairs]))

    def steepest(self) -> float:
        return (self.axis[1:] + self.axis[:-1])[np.diff(self.curve("sfim")).argmax()] / 2

    def linearity(self, name: str) -> float:
        near = self.axis <= 0.6
        return np.corrcoef(self.axis[near].astype(float), self.curve(name)[near])[0, 1] ** 2

    def predicted(self, name: str, at: float) -> float:
        """The first-order rate: as in the paper, the power is expanded, and not its logarithm."""
        rates = self.data.first_order(self.point(architecture=name, morph_range=at))
        return self.picked(rates).mean()

    def least_margin(self, name: str) -> float:
        """Of the optimised rate over the first-order one."""
        return min(self.rate(name, at) - self.predicted(name, at) for at in self.axis[1:])

    def prediction_error(self, name: str) -> float:
        low, high = (self.predicted(name, at) for at in (0.2, 0.5))
        return 100 * abs((high - low) / self.rise(name, 0.2, 0.5) - 1)

    def power_for(self, name: str, rate: float) -> float:
        """The dBm at which the 2-bit curve reaches `rate`; beyond the grid, its end is extended."""
        curve, dbm = self.curve(name, 2), self.axis
        low = int(np.clip(np.searchsorted(curve, rate) - 1, 0, len(curve) - 2))
        slope = (curve[low + 1] - curve[low]) / (dbm[low + 1] - dbm[low])
        return dbm[low] + (rate - curve[low]) / slope

    def kept(self, name: str, bits: int) -> float:
        return 100 * self.rate(name, bits) / self.rate(name, SMOOTH)


Measure = Callable[[Results], Any]


class Judgement(NamedTuple):
    verdict: str
    value: str
    interval: str


@dataclass(frozen=True)
class Claim:
    sweep: str
    text: str
    paper: str
    rule: str
    measure: Measure
    form: str
    allowed: tuple[float, float]  # the least and the most that meet the rule

    def judge(self, results: Results) -> Judgement:
        with np.errstate(divide="ignore", invalid="ignore"):
            value = self.measure(results)
            values = [self.measure(each) for each in results.resamples()]
            low, high = np.quantile(values, [0.025, 0.975], method="nearest")
        if results.data.settings["drops"] < 2:  # one drop says nothing about the spread
            low = high = math.nan
        least, most = self.allowed
        if least <= low and high <= most:
            verdict = "holds"
        elif high < least or most < low:
            verdict = "fails"
        else:
            verdict = "undecided"

        def shown(number: float) -> str:  # a cell that begins with a hyphen would be a formula
            return self.form.format(number).replace("-", "−")

        return Judgement(verdict, shown(value), f"[{shown(low)}, {shown(high)}]")


def near(
    sweep: str, text: str, paper: float, measure: Measure, form: str = RATE, margin: float = 0
) -> Claim:
    """A number: within 15% of the paper's, or within `margin` dB or percentage points."""
    rule = f"within {margin:g} {'dB' if form == DBM else 'points'}" if margin else "within 15%"
    shown = form.replace(".2f", "g").replace(".1f", "g").format(paper)
    reach = margin or 0.15 * paper
    return Claim(sweep, text, shown, rule, measure, form, (paper - reach, paper + reach))


def bound(
    sweep: str, text: str, rule: str, measure: Measure, form: str = RATE, paper: str = "yes"
) -> Claim:
    """An inequality such as "> 0", which is at once the rule shown and the test made."""
    sign, limit = rule.split()[:2]
    edge = float(limit.rstrip("%λ"))
    allowed = {
        ">": (math.nextafter(edge, math.inf), math.inf),
        "≥": (edge, math.inf),
        "<": (-math.inf, math.nextafter(edge, -math.inf)),
        "≤": (-math.inf, edge),
    }
    return Claim(sweep, text, paper, rule, measure, form, allowed[sign])


# fmt: off
CLAIMS = [
    bound("convergence", "The rate never falls (least step of any curve; histories are of the best "
          "design so far)", "≥ -0.0001",
          lambda r: min(np.diff(r.history(*c)).min(initial=0) for c in CURVES), "{:.4f}"),
    bound("convergence", "Most of the gain comes in 20 iterations (least share of any curve)",
          "> 50%", lambda r: min(r.share(*c, 20) for c in CURVES), PERCENT),
    bound("convergence", "Continuous phases still improve at iteration 50 (least share gained from "
          "40 to 50)", "≥ 0.1%",
          lambda r: min(r.share(n, SMOOTH, 50) - r.share(n, SMOOTH, 40) for n in ARCHITECTURES),
          "{:.2f}%"),
    bound("convergence", "Discrete phases settle by iteration 10 (least share gained by then)",
          "≥ 95%", lambda r: min(r.share(n, 2, 10) for n in ARCHITECTURES), PERCENT),
    bound("convergence", "Discrete phases settle sooner (least lead in share at iteration 10)",
          "> 0%", lambda r: min(r.share(n, 2, 10) - r.share(n, SMOOTH, 10) for n in ARCHITECTURES),
          PERCENT),
    near("convergence", "2-bit SFIM minus 2-bit RSIM", 8.5,
         lambda r: r.history("sfim", 2)[-1] - r.history("rsim", 2)[-1]),

    bound("shapes", "SFIM surfaces are far from flat (standard deviation within a layer)", "≥ 0.1λ",
          lambda r: r.morph("sfim").std(2).mean(), WAVES),
    bound("shapes", "SFIM layers differ (RMS difference of two layers)", "≥ 0.1λ",
          Results.layer_difference, WAVES),
    near("shapes", "In an example, DSIM spans the whole range (highest minus lowest, widest drop)",
         1, lambda r: np.ptp(r.morph("dsim")[:, :, 0], axis=1).max(), WAVES),

    near("morph-range", "Rigid stack (the fitted value)", 5.2, lambda r: r.rate("sfim", 0)),
    bound("morph-range", "SFIM at 0.7λ", "> 14.5", lambda r: r.rate("sfim", 0.7),
          paper="over 14.5"),
    bound("morph-range", "The rate follows the range (least correlation of SFIM, HSIM, DSIM)",
          "≥ 0.9",
          lambda r: np.min([np.corrcoef(r.axis.astype(float), r.curve(n))[0, 1] for n in FLEXIBLE])
          ),
    Claim("morph-range", "Where SFIM's curve is steepest", "0.3λ to 0.5λ", "in that range",
          Results.steepest, WAVES, (0.3, 0.5)),
    bound("morph-range", "RSIM does not change (true by construction)", "≤ 0",
          lambda r: np.ptp(r.curve("rsim"))),
    bound("morph-range", "HSIM gains only modestly (its share of SFIM's gain at 0.7λ)", "< 50%",
          lambda r: 100 * np.divide(r.rise("hsim", 0, 0.7), r.rise("sfim", 0, 0.7)), PERCENT),

    *(claim for name, low, high in (("sfim", 3.1, 3.6), ("dsim", 2.8, 3.0)) for claim in (
        near("siso", f"{name.upper()} at 0.2λ", low, lambda r, n=name: r.rate(n, 0.2)),
        near("siso", f"{name.upper()} at 0.5λ", high, lambda r, n=name: r.rate(n, 0.5)),
        bound("siso", f"{name.upper()} is nearly linear up to 0.6λ (R²)", "≥ 0.95",
              lambda r, n=name: r.linearity(n), "{:.3f}"),
        bound("siso", f"{name.upper()} is steeper beyond 0.6λ (ratio of the slopes)", "> 1",
              lambda r, n=name: np.divide(r.rise(n, 0.6, 0.9) / 0.3, r.rise(n, 0, 0.6) / 0.6)),
        bound("siso", f"The first-order model is conservative for {name.upper()} (least margin)",
              "≥ 0", lambda r, n=name: r.least_margin(n)),
        bound("siso", f"It predicts {name.upper()}'s gain from 0.2λ to 0.5λ (error)", "≤ 15%",
              lambda r, n=name: r.prediction_error(n), PERCENT),
    )),
    bound("siso", "SFIM grows faster than DSIM (difference of the gains at 0.6λ)", "> 0",
          lambda r: r.rise("sfim", 0, 0.6) - r.rise("dsim", 0, 0.6)),

    bound("layers", "Flexibility gains more with more layers (least rise in gain from 4 to 8)",
          "> 0%", lambda r: min(r.gain(n, 8) - r.gain(n, 4) for n in FLEXIBLE), PERCENT),
    *(near("layers", f"{name.upper()} over RSIM with 8 layers", paper,
           lambda r, n=name: r.gain(n, 8), PERCENT)
      for name, paper in (("sfim", 284), ("dsim", 201), ("hsim", 90))),
    bound("layers", "RSIM saturates (growth from 6 to 8 layers)", "< 5%",
          lambda r: r.growth("rsim", 6, 8), PERCENT),
    *(bound("layers", f"{name.upper()} keeps climbing (growth from 6 to 8 layers)", "≥ 10%",
            lambda r, n=name: r.growth(n, 6, 8), PERCENT) for name in ("sfim", "dsim")),
    *(bound("layers", f"2-bit {name.upper()} beats continuous RSIM above {count} layers (least "
            "lead)", "> 0", lambda r, n=name, c=count: r.least_lead(n, r.axis[r.axis > c]))
      for name, count in (("sfim", 5), ("dsim", 7))),

    bound("atoms", "More atoms always help (least step of any curve)", "> 0",
          lambda r: min(np.diff(r.curve(*c)).min() for c in CURVES)),
    *(bound("atoms", f"{name.upper()} rises more than RSIM from 16 to 81 atoms (difference)", "> 0",
            lambda r, n=name: r.rise(n, "4x4", "9x9") - r.rise("rsim", "4x4", "9x9"))
      for name in ("sfim", "dsim")),
    bound("atoms", "SFIM with 81 atoms", "> 20", lambda r: r.rate("sfim", "9x9"), paper="over 20"),
    near("atoms", "RSIM with 81 atoms", 8.5, lambda r: r.rate("rsim", "9x9")),
    bound("atoms", "The cost of 2 bits widens from 16 to 81 atoms (mean over architectures)", "> 0",
          lambda r: np.mean([r.rise(n, "4x4", "9x9") - r.rise(n, "4x4", "9x9", 2)
                             for n in ARCHITECTURES])),
    *(bound("atoms", f"2-bit {name.upper()} always beats continuous RSIM (least lead, 36 to 81 "
            "atoms)", "> 0", lambda r, n=name: r.least_lead(n, ("6x6", "7x7", "9x9")))
      for name in ("sfim", "dsim")),
    near("atoms", "2-bit SFIM with 81 atoms", 15.5, lambda r: r.rate("sfim", "9x9", 2)),
    near("atoms", "Its gain over continuous RSIM", 82, lambda r: r.gain("sfim", "9x9", 2), PERCENT),

    near("power", "Power for 9 bit/s/Hz, 2-bit SFIM", 25, lambda r: r.power_for("sfim", 9), DBM, 2),
    bound("power", "Power for 9 bit/s/Hz, 2-bit RSIM", "> 35 dBm",
          lambda r: r.power_for("rsim", 9), DBM, "over 35 dBm"),
    bound("power", "The power that SFIM saves there", "≥ 10 dB",
          lambda r: r.power_for("rsim", 9) - r.power_for("sfim", 9), "{:.1f} dB", "10 dB or more"),
    *(near("power", f"Power for 6 bit/s/Hz, 2-bit {name.upper()}", paper,
           lambda r, n=name: r.power_for(n, 6), DBM, 2)
      for name, paper in (("dsim", 20), ("hsim", 20), ("rsim", 30))),
    bound("power", "2-bit SFIM always beats continuous RSIM (least lead, 20 to 35 dBm)", "> 0",
          lambda r: r.least_lead("sfim", (20, 25, 30, 35))),

    bound("bits", "More bits always help (least step of any curve)", "> 0",
          lambda r: min(np.diff(r.curve(n)[:-1]).min() for n in ARCHITECTURES)),
    near("bits", "SFIM's loss with 1 bit", 46, lambda r: 100 - r.kept("sfim", 1), PERCENT, 5),
    *(near("bits", f"{name.upper()} with 4 bits, of its continuous rate", paper,
           lambda r, n=name: r.kept(n, 4), PERCENT, 5)
      for name, paper in (("sfim", 93), ("dsim", 95))),
]
# fmt: on
