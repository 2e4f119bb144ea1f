import re
import runpy
from pathlib import Path

import numpy as np
import plain
import torch


def test_the_example_learns_to_classify_and_bending_helps(capsys):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/diffractive_network.py"))
    printed = re.findall(r"([\d.]+)%", capsys.readouterr().out)
    untrained, rigid, _, bending = map(float, printed)
    assert untrained < 50 and 85 < rigid < bending

    sim = example["sim"]
    geometry = sim.geometry
    phases, morph = sim.phases.detach().double(), sim.morph.detach().double()
    images, labels = example["draw"](1000, torch.Generator().manual_seed(2))
    to_detectors = example["DETECTORS"].response(geometry, morph[-1])[0].numpy()
    fields = to_detectors @ plain.transfer(geometry, phases, morph, True) @ images.numpy().T
    assert abs(100 * np.mean(np.abs(fields).argmax(0) == labels.numpy()) - bending) < 2.5
    assert plain.closest_distance(geometry, morph) > geometry.min_distance - 1e-6
