"""The tasks of An et al.: a DFT, and a link with a stack at each end."""

import re
import runpy
from pathlib import Path

import numpy as np
import plain

import torchsim
from benchmarks.quality.fit import dft_task

EXAMPLE = Path(__file__).parents[2] / "examples" / "two_stacks.py"
PUBLISHED = Path(__file__).resolve().parents[3] / "shared" / "cases" / "an_hmimo_fit.npz"


def test_the_dft_is_exact_on_the_peers_own_matrices_and_passes_more_power(cases):
    peer = np.load(cases / "an_doa_dft_2x2.npz")
    found = torchsim.fit(*dft_task("2×2"))
    first, *inner = np.exp(1j * found.phases[0].numpy())[..., None]
    field = first * peer["W_in"]
    for shifts in inner:
        field = shifts * (peer["W_inter"] @ field)
    g = peer["W_out"] @ field
    assert np.abs(found.scale.item() * g - peer["target"]).max() < 1e-9
    assert np.linalg.norm(g) ** 2 > 10 * np.linalg.norm(peer["response"]) ** 2


def test_two_stacks_beat_the_published_error(monkeypatch):
    words = [str(PUBLISHED)] * PUBLISHED.exists()  # without it, the example draws channels
    monkeypatch.setattr("sys.argv", ["two_stacks.py", *words])
    run = runpy.run_path(str(EXAMPLE))
    link, target = run["link"][0].numpy(), run["target"][0].numpy()
    sending, receiving = (
        plain.transfer(run[end], run[f"{end}_phases"][0], np.zeros((run[end].layers, 100)))
        for end in ("sender", "receiver")
    )
    whole = run["found"].scale[0].item() * receiving.T @ link @ sending
    assert np.linalg.norm(whole - target) ** 2 / np.linalg.norm(target) ** 2 < 1e-12
    assert run["found"].nmse_db.max() < -120 and run["share"] > 0.01


def test_the_python_in_the_manual_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (EXAMPLE.parents[1] / "docs" / "fit.md").read_text("utf-8")
    Path("page.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], "utf-8")
    found = runpy.run_path("page.py")["found"]
    assert found.nmse_db[0] < -200 and found.efficiency[1] >= 0.1 and Path("dft.png").exists()
