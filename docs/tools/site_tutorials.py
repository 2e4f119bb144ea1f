"""Runs the tutorials as notebooks, for the tests and for the site.

The site uses the tests' last run if neither the tutorial nor the library has changed since.
"""

import base64
import hashlib
import tempfile
from pathlib import Path

import jupytext
import nbclient
import nbformat

ROOT = Path(__file__).parents[2]
RUNS = ROOT / "build" / "tutorials"


def digest(source: Path) -> str:
    inputs = [source, *sorted(ROOT.glob("torchsim/**/*.py")), *sorted(ROOT.glob("checkpoints/*"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()


def run_tutorial(source: Path, folder: Path) -> nbformat.NotebookNode:
    """Run `source` in a Jupyter kernel, in `folder`. An error in a cell raises."""
    notebook = jupytext.read(source)
    notebook.metadata["kernelspec"] = {"name": "python3", "display_name": "Python 3"}
    nbclient.execute(notebook, cwd=str(folder), record_timing=False, coalesce_streams=True)
    notebook.metadata["digest"] = digest(source)
    RUNS.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, RUNS / f"{source.stem}.ipynb")
    return notebook


def current_run(source: Path) -> nbformat.NotebookNode:
    stored = RUNS / f"{source.stem}.ipynb"
    if stored.exists():
        notebook = nbformat.read(stored, nbformat.NO_CONVERT)
        if notebook.metadata["digest"] == digest(source):
            return notebook
    with tempfile.TemporaryDirectory() as folder:
        return run_tutorial(source, Path(folder))


def tutorial_files(source: Path) -> dict[str, str | bytes]:
    """The page, the figures and the notebook of a tutorial, by file name."""
    notebook, name = current_run(source), source.stem
    files: dict[str, str | bytes] = {f"{name}.ipynb": nbformat.writes(notebook)}
    parts = []
    for cell in notebook.cells:
        parts.append(cell.source if cell.cell_type != "code" else f"```python\n{cell.source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                figure = f"{name}-{len(files)}.png"
                files[figure] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that the code above draws]({figure})")
            elif output.get("name") != "stderr":  # progress bars
                text = output.get("text") or data["text/plain"]
                parts.append(f"```{{.text .output .no-copy}}\n{text.rstrip()}\n```")
    title, text = "\n\n".join(parts).split("\n", 1)
    download = f"[Download this page as a Jupyter notebook]({name}.ipynb)."
    return files | {f"{name}.md": f"{title}\n\n{download}\n{text}"}
