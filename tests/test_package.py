"""The package's shape."""

import ast
import json
from collections import Counter
from pathlib import Path

import pytest
from api_surface import surface

from sionna_gpr.benchmarks import PARTS

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("numerics", "gp", "arrays", "pilots", "models", "estimators"),
    *("baselines", "link", "files", "study", "benchmarks", "cli"),
]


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


def test_every_folder_has_its_place_in_that_order():
    folders = {path.parent.name for path in ROOT.glob("sionna_gpr/*/__init__.py")}
    assert folders == set(LAYERS) - {"arrays"}


def test_modules_share_a_name_only_for_one_idea():
    """A benchmark is named for its command, and PyTorch's modules are twins of TensorFlow's."""
    paths = ROOT.glob("sionna_gpr/**/[!_]*.py")
    names = Counter(
        path.stem
        for path in paths
        if path.parent.name != "on_torch"
        and f"{path.parent.name}.{path.stem}" not in PARTS.values()
    )
    assert sorted(name for name, count in names.items() if count > 1) == [
        "landscape",
        "ofdm",
        "recipe",
    ]


def test_no_two_classes_share_a_name():
    paths = [path for path in ROOT.glob("sionna_gpr/**/*.py") if "numerics" not in path.parts]
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


@pytest.mark.parametrize("table", ["api_1.json", "api_2.json"], ids=["0.1", "0.4"])
def test_all_that_a_release_offered_is_still_there(table):
    """Names, positions and defaults. Something that was required may have gained a default."""
    released, now = json.loads((ROOT / "tests/formats" / table).read_text()), surface()
    broken = [
        name
        for name, (place, default) in released.items()
        if name not in now
        or (place is not None and now[name][0] != place)
        or default not in ("required", now[name][1])
    ]
    owners = {name.partition("(")[0] for name in released if "(" in name}
    demanded = [
        name
        for name, (_, default) in now.items()
        if default == "required" and name not in released and name.partition("(")[0] in owners
    ]
    assert len(released) > 400
    assert broken + demanded == []
