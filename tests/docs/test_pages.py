"""The manual says what the package does."""

import importlib
import operator
import re
import shlex
from pathlib import Path

import pytest
import typer.main
from frameworks import on_both

from sionna_gpr import __version__
from sionna_gpr.benchmarks import PARTS
from sionna_gpr.cli import app
from sionna_gpr.study import load_scenario
from sionna_gpr.study.scenario import schema as scenario
from sionna_gpr.study.scenario.catalog import METHODS
from sionna_gpr.study.scenario.loading import check_scenario, shipped_scenarios

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """Each block of code, as its language and its text."""
    return re.findall(r"^```(\S*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def examples(page):
    """The blocks that can run here: all but installing, MATLAB, a cluster and Sionna 2's own."""
    return [
        (language, text)
        for language, text in blocks(page)
        if language in ("python", "toml")
        or (language == "sh" and all(x.startswith("sionna-gpr ") for x in text.splitlines()))
    ]


def test_every_scenario_key_and_name_is_documented():
    page = (ROOT / "docs" / "reference" / "scenarios.md").read_text("utf-8")
    tables = (
        scenario.Scenario,
        scenario.Array,
        scenario.Channel,
        scenario.Estimator,
        scenario.Training,
        scenario.Grid,
        scenario.Prediction,
        scenario.Power,
    )
    words = [key for table in tables for key in table.model_fields]
    words += METHODS
    assert [word for word in words if not re.search(rf"`\[*{word}\]*`", page)] == []


@pytest.mark.slow
@on_both
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=name_of)
def test_a_pages_examples_run_in_order(page, cli):
    names = {}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            path = Path(named[1] if (named := re.match(r"# (\S+)", text)) else "example.toml")
            path.write_text(text, "utf-8")
            check_scenario(load_scenario(path))
        else:
            for line in text.splitlines():
                cli(*shlex.split(line)[1:])


def commands(page):
    """Every use of the command line, in prose, in MATLAB and in a shell."""
    found = re.findall(r"sionna-gpr ([a-z][^`'\n]*)", page.read_text("utf-8"))
    return [shlex.split(x) for x in found]


@pytest.mark.parametrize("page", [*filter(commands, PAGES)], ids=name_of)
def test_the_commands_that_a_page_names_exist_with_those_options(page):
    known = typer.main.get_command(app).commands
    for name, *words in commands(page):
        flags = {flag for parameter in known[name].params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= flags
        if words and name in ("run", "benchmark") and re.fullmatch("[a-z_]+", words[0]):
            assert words[0] in (shipped_scenarios() if name == "run" else PARTS)


def test_the_readme_can_be_read_in_two_minutes():
    prose = re.sub(
        r"^```.*?^```|\]\(.*?\)", "", PAGES[0].read_text("utf-8"), flags=re.DOTALL | re.MULTILINE
    )
    assert 300 < len(prose.split()) < 700


def test_the_citation_is_of_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def broken_links(page):
    def anchors(path):
        prose = re.sub(r"^```.*?^```", "", path.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
        headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
        return {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings}

    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield f"{name}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_pages_links_lead_somewhere(page):
    assert [*broken_links(page)] == []


def test_a_link_to_no_file_or_no_heading_is_found(tmp_path):
    page = tmp_path / "a.md"
    page.write_text(
        "## Without `no`\n[](#without-no) [](a.md#without-no) [](#b) [](a.md#c) [](d.md)"
    )
    assert [*broken_links(page)] == ["#b", "a.md#c", "d.md#"]


def test_the_pages_were_found():
    assert len(PAGES) >= 30
    assert len([*filter(examples, PAGES)]) >= 10


@pytest.mark.parametrize("page", [PAGES[1], *sorted(ROOT.glob("docs/method/*.md"))], ids=name_of)
def test_every_file_that_a_page_names_exists(page):
    files = [x for top in ("sionna_gpr", "tests", "docs") for x in (ROOT / top).rglob("*")]
    paths = "".join(f"{x.as_posix()}{'/' * x.is_dir()}\n" for x in files)
    names = re.findall(r"`(\w[\w/]*(?:\.py|/))`", page.read_text("utf-8"))
    assert [name for name in names if f"/{name}" not in paths] == []


def test_every_function_that_a_page_points_to_exists():
    page = "".join(x.read_text("utf-8") for x in PAGES)
    pointers = re.findall(r"`([\w/]+)\.py:([\w.]+)`", page)
    assert len(pointers) > 15
    for path, name in pointers:
        module = importlib.import_module(f"sionna_gpr.{path.replace('/', '.')}")
        assert operator.attrgetter(name)(module)


def lte_uplink(adapted):
    """The guide to samples on a recording of LTE's uplink, with or without what it advises."""
    page = ROOT / "docs" / "guide" / "samples.md"
    recording, *steps = (text for _, text in examples(page))
    sign, shift = re.findall(r"`(-?np\.[^`]*)`", page.read_text("utf-8").split("## LTE")[1])
    ts_36_211 = """
def modulated(grid):
    times = [np.arange(-n, size)[:, None] for n in prefixes]
    tones = [np.exp(2j * np.pi * (bins + 0.5) * t / size) / size**0.5 for t in times]
    return np.concatenate([x @ symbol for x, symbol in zip(tones, grid)])
"""
    code = recording.replace("\nsamples = ", f"{ts_36_211}\nsamples = ").replace("3.5e9", "0")
    code += "".join(steps).replace("assert evm_db < -26", "")
    if adapted:
        code = code.replace("np.vdot", sign).replace("fft(windows,", f"fft(windows * {shift},")
    exec(code, names := {})
    return names["evm_db"]


def test_the_guide_to_samples_recovers_an_lte_uplink():
    assert lte_uplink(adapted=True) < -26
    assert lte_uplink(adapted=False) > 0
