import csv
import importlib
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from torchsim.sweeps._paper_sweeps import paper_sweep
from torchsim.sweeps._sweep_data import PointData, SweepData

ROOT = Path(__file__).parents[2]


@pytest.fixture
def script():
    return importlib.import_module("benchmarks.paper.reproduce")


def verdicts(script, name, rate):
    """Each claim's verdict on made-up results in which a point's sum rate is `rate(**labels)`."""
    labels = [point.labels for point in paper_sweep(name).points()]
    points = [PointData(each, {}, {"rates": np.array([[rate(**each)]])}) for each in labels]
    results = script.Results(SweepData(points, {"points": [{"labels": each} for each in labels]}))
    return {claim.text: claim.judge(results) for claim in script.CLAIMS if claim.sweep == name}


def test_powers_are_read_off_the_curves(script):
    at_25_dbm = {"sfim": 9, "hsim": 8, "dsim": 6, "rsim": 2}
    found = verdicts(
        script,
        "power",
        lambda power_dbm, architecture, bits: at_25_dbm[architecture] + 0.4 * (power_dbm - 25),
    )
    assert found["Power for 9 bit/s/Hz, 2-bit SFIM"] == ("25.0 dBm", True)
    assert found["Power for 9 bit/s/Hz, 2-bit RSIM"] == ("42.5 dBm", True)
    assert found["Power for 6 bit/s/Hz, 2-bit DSIM"] == ("25.0 dBm", False)
    assert found["The power that SFIM saves there"] == ("17.5 dB", True)


def test_gains_are_judged_within_15_per_cent(script):
    rates = {"sfim": 3.5, "hsim": 1.75, "dsim": 3.0, "rsim": 1.0}
    found = verdicts(script, "layers", lambda layers, architecture, bits: rates[architecture])
    assert found["SFIM over RSIM with 8 layers"] == ("250.0%", True)
    assert found["HSIM over RSIM with 8 layers"] == ("75.0%", False)
    assert found["SFIM keeps climbing (growth from 6 to 8 layers)"] == ("0.0%", False)


def test_the_first_order_verdict_expands_the_power_and_not_the_rate(script):
    def point(reach):  # the received power is 3·(1 + reach)² times the noise
        rates = np.log2([[1 + 3 * (1 + reach) ** 2]])
        arrays = {"rates": rates, "drop": np.zeros(1), "slope_sfim": np.array([6 / 4 / np.log(2)])}
        return PointData({"morph_range": reach, **stack}, stack, arrays)

    stack = {"architecture": "sfim"}
    points = [point(reach) for reach in (0, 0.5)]
    results = script.Results(SweepData(points, {"points": [vars(each) for each in points]}))
    assert results.least_margin("sfim") == pytest.approx(np.log2(7.75 / 7))
    assert results.least_margin("sfim", True) == pytest.approx(np.log2(7.75 / 4) - 0.75 / np.log(2))


def test_the_report_fills_the_page_and_keeps_its_prose(script, tmp_path, monkeypatch):
    for settings in script.SETTINGS.values():
        monkeypatch.setitem(settings, "atoms", (2, 2))
    page = Path(shutil.copy(ROOT / "docs" / "reproduction-tables.md", tmp_path))
    page.write_text(page.read_text() + "\nMy own words.\n")
    runs = ["--runs", str(tmp_path / "runs")]
    report = ["report", "--docs", str(tmp_path), *runs]
    assert script.main(report) == 2
    quick = [*runs, "--drops", "2", "--max-iterations", "0", "--workers", "1"]
    assert script.main(["run", "fast", "--only", "morph-range", "siso", "shapes", *quick]) == 0
    assert script.main(["run", "passive", "--only", "morph-range", "convergence", *quick]) == 0
    assert script.main(["run", "variants", *quick]) == 0
    assert script.main(report) == 0
    text = page.read_text()
    with (tmp_path / "reproduction" / "morph-range.csv").open() as file:
        rigid = float(next(csv.DictReader(file))["sum_rate"])
    assert f"| 5.2 | not run | {rigid:.2f} |" in text
    assert text.endswith("My own words.\n") and "Not run." not in text
    drawn = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert drawn == {"flexibility", "variants", "morph-range", "siso", "shapes", "convergence"}
    next((tmp_path / "runs" / "fast" / "_tasks").iterdir()).unlink()
    assert script.main(report) == 2 and page.read_text() == text


def test_the_comparison_example_runs(tmp_path, monkeypatch, capsys):
    words = ["compare", "--out", str(tmp_path), "--drops", "2", "--max-iterations", "1"]
    monkeypatch.setattr("sys.argv", words)
    runpy.run_path(ROOT / "examples" / "compare_methods.py")
    printed = capsys.readouterr().out
    assert "6 task(s) solved" in printed and "ao-local from random: " in printed
