"""The tutorials run as notebooks, draw their figures, and show what their text says."""

import csv
import re
from pathlib import Path

import pytest

from torchsim.cli._main import main

site_tutorials = pytest.importorskip("site_tutorials", reason="needs the extra 'docs'")

TUTORIALS = Path(__file__).parents[1] / "tutorials"


def run(name, folder):
    """What the tutorial prints, and the number of its figures."""
    notebook = site_tutorials.run_tutorial(TUTORIALS / f"{name}.py", folder)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    figures = sum("image/png" in output.get("data", {}) for output in outputs)
    return "".join(output.get("text", "") for output in outputs), figures


def rows(name):
    with Path(name).open() as file:
        return list(csv.DictReader(file))


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


def test_a_cell_and_rays_become_control_values(tmp_path, monkeypatch):
    text, figures = run("channels_to_hardware", tmp_path)
    monkeypatch.chdir(tmp_path)
    atoms, cell = rows("atoms.csv"), rows("cell.csv")
    assert figures == 4 and "2 of 2 feasible" in text and "Warning" not in text
    assert len(atoms) == 2 * 2 * 36 and {atom["model"] for atom in atoms} == {"dipoles"}
    phase_at = {
        float(row["Voltage (V)"]): float(row["S21 phase (deg)"])
        for row in cell
        if row["Frequency (GHz)"] == "28.0"
    }
    wanted = [phase_at[float(atom["control"])] for atom in atoms]
    assert [float(atom["s21_phase_deg"]) for atom in atoms] == pytest.approx(wanted)

    command = (TUTORIALS / "channels_to_hardware.py").read_text("utf-8").split("```")[1]
    words = re.sub(r"[#\\]", "", command).split()[2:]
    assert main([*words, "--max-iterations", "0"]) == 0 and len(rows("table.csv")) == len(atoms)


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


def test_trained_pilots_come_nearest_to_the_known_channel(tmp_path):
    text, figures = run("pilots", tmp_path)
    textbook, beams, trained, known = numbers(r"(?:LMMSE|Beams|Trained|channel): (\S+) bit", text)
    assert figures == 1 and textbook < beams < trained < known
    assert "NMSE" in text.split("Known channel")[1] and "Warning" not in text
