"""The tutorials run as notebooks, draw their figures, and show what their text says."""

import csv
import re
from pathlib import Path

import pytest

site_tutorials = pytest.importorskip("site_tutorials", reason="needs the extra 'docs'")

TUTORIALS = Path(__file__).parents[1] / "tutorials"


def run(name, folder):
    """What the tutorial prints, and the number of its figures."""
    notebook = site_tutorials.run_tutorial(TUTORIALS / f"{name}.py", folder)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    figures = sum("image/png" in output.get("data", {}) for output in outputs)
    return "".join(output.get("text", "") for output in outputs), figures


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


def test_rays_become_a_table_of_atoms(tmp_path):
    text, figures = run("channels_to_hardware", tmp_path)
    with (tmp_path / "atoms.csv").open() as file:
        atoms = list(csv.DictReader(file))
    assert figures == 3 and "4 of 4 feasible" in text
    assert len(atoms) == 4 * 3 * 36
    assert {atom["phase_level"] for atom in atoms} == {"0", "1", "2", "3"}


def test_a_design_must_be_made_in_the_model_that_scores_it(tmp_path):
    text, figures = run("physics_check", tmp_path)
    claimed_gain, delivered_gain = numbers(r"mean +\S+ +\S+ +(\S+)", text)
    bare, delivered, rigid, flexible = numbers(r"(?:alone|model|dipoles): (\S+) bit", text)
    assert figures == 1 and claimed_gain > 1 >= delivered_gain
    assert delivered < rigid < flexible and rigid - bare > flexible - rigid
    with_errors = numbers(r"rad: (\S+) bit", text)
    assert with_errors[0] == flexible > with_errors[-1]


def test_a_trained_start_beats_the_papers_algorithm_from_zero_forcing(tmp_path):
    text, figures = run("warm_start", tmp_path)
    flat, built_in, trained, solved = numbers(r": (\S+) bit", text)
    starts, ends = numbers(r": from (\S+)", text), numbers(r" to (\S+) bit", text)
    assert figures == 1 and (tmp_path / "runs/in-front/best.safetensors").exists()
    assert flat < built_in < trained < solved and built_in - flat > trained - built_in
    assert starts[2] > ends[0]
