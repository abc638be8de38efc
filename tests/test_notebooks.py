from pathlib import Path

import nbformat
import pytest
from frameworks import ON_TORCH
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def test_the_notebooks_were_found():
    assert len(NOTEBOOKS) >= 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",  # studies trace many layers
    [
        pytest.param(p, marks=[pytest.mark.either] * (b"run_study" in p.read_bytes()))
        for p in NOTEBOOKS
    ],
    ids=lambda p: p.stem,
)
def test_a_notebook_runs_and_shows_a_figure(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    if ON_TORCH and "tensorflow" in path.read_text("utf-8"):
        pytest.skip("it shows a TensorFlow model")
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
