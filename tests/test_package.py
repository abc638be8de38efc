"""The package's shape, and its documents."""

import ast
import importlib
import os
import re
from pathlib import Path

import nbformat
import pytest
from helpers import python
from nbclient import NotebookClient

from sionna_gpr.study import load_scenario
from sionna_gpr.study.scenario import schema as scenario
from sionna_gpr.study.scenario.catalog import METHODS
from sionna_gpr.study.scenario.loading import check_scenario

ROOT = Path(__file__).parents[1]
PUBLIC = ["sionna_gpr", "sionna_gpr.baselines", "sionna_gpr.link", "sionna_gpr.study"]
LAYERS = ["gp", "arrays", "pilots", "estimators", "baselines", "link", "study", "benchmarks", "cli"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def imports(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    files = [*ROOT.glob(f"sionna_gpr/{layer}/**/*.py"), *ROOT.glob(f"sionna_gpr/{layer}.py")]
    names = [name for path in files for name in imports(path)]
    assert names
    assert not {name[1] for name in names if name[0] == "sionna_gpr"} & set(
        LAYERS[LAYERS.index(layer) + 1 :]
    )
    assert {name[1] for name in names if name[0] == "sionna"} <= (
        set() if layer == "gp" else {"phy"}
    )
    assert layer != "gp" or "keras" not in {name[0] for name in names}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_exists_and_is_documented(name):
    module, page = importlib.import_module(name), (ROOT / "docs" / "api.md").read_text("utf-8")
    for public in module.__all__:
        assert getattr(module, public).__doc__
        assert f"`{public}" in page


def test_every_scenario_key_and_name_is_documented():
    page = (ROOT / "docs" / "scenarios.md").read_text("utf-8")
    tables = (
        scenario.Scenario,
        scenario.Array,
        scenario.Channel,
        scenario.Estimator,
        scenario.Training,
        scenario.Grid,
    )
    words = [key for table in tables for key in table.model_fields]
    words += METHODS
    assert [word for word in words if not re.search(rf"`\[*{word}\]*`", page)] == []


def test_importing_beside_sionna_2_names_the_version_needed(tmp_path):
    (tmp_path / "sionna.py").write_text('__version__ = "2.0.1"')
    result = python("-c", "import sionna_gpr", env={**os.environ, "PYTHONPATH": str(tmp_path)})
    assert "Sionna 2.0.1 is installed" in result.stderr
    assert "sionna>=1.2,<2" in result.stderr


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p, "(?:python|toml)")], ids=lambda p: p.name
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in examples(page, "toml"):
        Path("example.toml").write_text(text, "utf-8")
        check_scenario(load_scenario("example.toml"))
    exec(compile("\n".join(examples(page, "python")), page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_a_pages_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_notebooks_and_pages_were_found():
    assert len(NOTEBOOKS) >= 5
    assert len(PAGES) >= 5


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_runs_and_shows_a_figure(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
