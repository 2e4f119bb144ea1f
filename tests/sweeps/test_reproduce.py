import csv
import runpy
from pathlib import Path

import numpy as np
import pytest

from benchmarks.paper import claims, reproduce
from torchsim.sweeps._paper_sweeps import paper_sweep
from torchsim.sweeps._sweep_data import PointData, SweepData

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def few_resamples(monkeypatch):
    monkeypatch.setattr(claims, "RESAMPLES", 10)


def made_up(name, rate, drops=2):
    """Results in which a point's sum rates are `rate(**labels)`: a number, or one for each drop."""
    labels = [point.labels for point in paper_sweep(name).points()]
    rates = (np.broadcast_to(rate(**each), drops)[:, None] for each in labels)
    points = [PointData(each, {}, {"rates": r}) for each, r in zip(labels, rates, strict=True)]
    settings = {"drops": drops, "points": [{"labels": each} for each in labels]}
    return claims.Results(SweepData(points, settings))


def verdicts(name, rate):
    results = made_up(name, rate)
    return {claim.text: claim.judge(results)[:2] for claim in claims.CLAIMS if claim.sweep == name}


def test_powers_are_read_off_the_curves():
    at_25_dbm = {"sfim": 9, "hsim": 8, "dsim": 6, "rsim": 2}
    found = verdicts(
        "power",
        lambda power_dbm, architecture, bits: at_25_dbm[architecture] + 0.4 * (power_dbm - 25),
    )
    assert found["Power for 9 bit/s/Hz, 2-bit SFIM"] == ("holds", "25.0 dBm")
    assert found["Power for 9 bit/s/Hz, 2-bit RSIM"] == ("holds", "42.5 dBm")
    assert found["Power for 6 bit/s/Hz, 2-bit DSIM"] == ("fails", "25.0 dBm")
    assert found["The power that SFIM saves there"] == ("holds", "17.5 dB")


def test_gains_are_judged_within_15_per_cent():
    rates = {"sfim": 3.5, "hsim": 1.75, "dsim": 3.0, "rsim": 1.0}
    found = verdicts("layers", lambda layers, architecture, bits: rates[architecture])
    assert found["SFIM over RSIM with 8 layers"] == ("holds", "250.0%")
    assert found["HSIM over RSIM with 8 layers"] == ("fails", "75.0%")
    assert found["SFIM keeps climbing (growth from 6 to 8 layers)"] == ("fails", "0.0%")


@pytest.mark.parametrize(
    ("lead", "verdict"), [(0.05, "holds"), (0.01, "undecided"), (-0.05, "fails")]
)
def test_a_claim_is_judged_by_its_paired_interval(lead, verdict, monkeypatch):
    monkeypatch.setattr(claims, "RESAMPLES", 1000)
    random = np.random.default_rng(0)
    common, noise = random.uniform(5, 15, 100), random.normal(size=100)
    noise = 0.1 * (noise - noise.mean()) / noise.std()  # a standard error of 0.01
    rates = {"sfim": common + lead + noise}
    results = made_up("bits", lambda bits, architecture: rates.get(architecture, common), 100)
    claim = claims.bound("bits", "", "> 0", lambda r: r.least_lead("sfim", [2]), "{:.4f}")
    found = claim.judge(results)
    assert found.verdict == verdict
    ends = [float(end) for end in found.interval.strip("[]").replace("−", "-").split(",")]
    assert ends == pytest.approx([lead - 0.0196, lead + 0.0196], abs=0.003)


def test_an_interval_around_the_whole_rule_or_from_one_drop_is_undecided(monkeypatch):
    monkeypatch.setattr(claims, "RESAMPLES", 200)
    claim = claims.near("bits", "", 5, lambda r: r.rate("sfim", 2))
    assert claim.judge(made_up("bits", lambda **_: [1, 9])) == ("undecided", "5.00", "[1.00, 9.00]")
    assert claim.judge(made_up("bits", lambda **_: 5, drops=1)).verdict == "undecided"


def test_the_first_order_verdict_expands_the_power_and_not_the_rate():
    def point(reach):  # the received power is 3·(1 + reach)² times the noise
        rates = np.log2([[1 + 3 * (1 + reach) ** 2]])
        arrays = {"rates": rates, "drop": np.zeros(1), "slope_sfim": np.array([6 / 4 / np.log(2)])}
        return PointData({"morph_range": reach, **stack}, stack, arrays)

    stack = {"architecture": "sfim"}
    points = [point(reach) for reach in (0, 0.5)]
    results = claims.Results(SweepData(points, {"points": [vars(each) for each in points]}))
    assert results.least_margin("sfim") == pytest.approx(np.log2(7.75 / 7))


def test_the_report_covers_the_finished_sweeps(tmp_path, monkeypatch):
    def rows(name):
        with (tmp_path / f"{name}.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))

    for settings in reproduce.SETTINGS.values():
        monkeypatch.setitem(settings, "atoms", (2, 2))
    runs = ["--runs", str(tmp_path / "runs")]
    report = ["report", "--tables", str(tmp_path), "--figures", str(tmp_path / "figures"), *runs]
    assert reproduce.main(report) == 2
    quick = [*runs, "--drops", "2", "--max-iterations", "0", "--workers", "1", "--only"]
    assert reproduce.main(["run", "fast", *quick, "morph-range", "siso", "shapes", "gaps"]) == 0
    assert reproduce.main(["run", "passive", *quick, "morph-range", "convergence"]) == 0
    assert reproduce.main(report) == 0
    found = rows("verdicts")
    rigid = next(row for row in found if row["paper"] == "5.2")
    assert rigid["fast_value"] == f"{float(rows('morph-range')[0]['sum_rate']):.2f}"
    assert len(found) == 58 and "ao_verdict" not in rigid and rigid["fast_drops"] == "2"
    drawn = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert drawn == {"flexibility", "morph-range", "siso", "shapes", "convergence"}
    next((tmp_path / "runs" / "fast" / "_tasks").iterdir()).unlink()
    assert reproduce.main(report) == 2 and rows("verdicts") == found


def test_the_comparison_example_runs(tmp_path, monkeypatch, capsys):
    words = ["compare", "--out", str(tmp_path), "--drops", "2", "--max-iterations", "1"]
    monkeypatch.setattr("sys.argv", words)
    runpy.run_path(ROOT / "examples" / "compare_methods.py")
    printed = capsys.readouterr().out
    assert "6 task(s) solved" in printed and "ao-local from random: " in printed
