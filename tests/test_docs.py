"""Run the Python examples of the README and the manual, and check what the README states."""

import json
import re
import runpy
from pathlib import Path

import pytest

from dolfhjb.fem import VERSION

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, *MANUAL]

# This follows the README's example, and asserts the caption of its picture.
README_CHECKS = """
assert controller.converged
start = rod.state(0.2)
assessment = dolfhjb.assess(rod, controller, [start])
assert assessment.settled.all()
assert abs(assessment.gap[0]) < 0.001
assert abs(dolfhjb.simulate(rod, controller, start, 4).y.max() - 1.2) <= 0.002
regulator = dolfhjb.lqr(rod, rod.state(1.0), control=0.1)
assert dolfhjb.simulate(rod, regulator, start, 1.5, dt=0.05).y.max() > 1.3
"""


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_script(blocks, launch, folder, ranks):
    """Returns what the script printed. It must give none of our warnings."""
    (folder / "meshes").symlink_to(ROOT / "meshes")
    (folder / "example.py").write_text("\n".join(blocks))
    job = launch("example.py", ranks=ranks, cwd=folder, timeout=400)
    assert not re.search("DolfhjbWarning|ConvergenceWarning|OutsideGridWarning", job.stderr)
    return job.stdout


@pytest.mark.serial
def test_the_readmes_example_does_what_its_caption_says(launch, tmp_path):
    printed = run_script([*examples(README), README_CHECKS], launch, tmp_path, ranks=2)
    assert "optimum" in printed
    assert "not settled" not in printed


@pytest.mark.serial
def test_the_readmes_figures_are_those_of_the_benchmarks():
    """Each is a figure of that page, rounded. The paper's and the steel part's tests assert the results."""

    def numbers(text):
        return re.findall(r"\d+(?:\.\d+)?", text.replace(",", ""))

    measured = [float(number) for number in numbers((ROOT / "docs" / "benchmarks.md").read_text())]
    section = README.read_text().split("## Figures")[1].split("\n## ")[0]
    stated = numbers(section)
    assert stated
    for figure in stated:
        decimals = len(figure.partition(".")[2])
        assert float(figure) in {round(number, decimals) for number in measured}


@pytest.mark.parametrize("page", [page for page in MANUAL if examples(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_run_without_a_warning_of_ours(page, launch, tmp_path):
    blocks = examples(page)
    if page.name == "coupling.md" and VERSION < (0, 11):
        pytest.skip("needs dolfinx 0.11")
    if any(re.search(r"basix\.ufl", block) for block in blocks):
        pytest.importorskip("basix.ufl")
    if VERSION < (0, 10):  # its NonlinearProblem has another interface
        blocks = [block for block in blocks if "petsc_options_prefix" not in block]
    run_script(blocks, launch, tmp_path, ranks=2 if page.name in ("tutorial.md", "cluster.md") else None)


@pytest.mark.serial
def test_the_notebook_is_the_tutorial_without_outputs():
    page = ROOT / "docs" / "tutorial.md"
    notebook = json.loads(page.with_suffix(".ipynb").read_text())
    code = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert ["".join(cell["source"]) + "\n" for cell in code] == examples(page), "run docs/make_notebook.py"
    assert not any(cell["outputs"] for cell in code)
    notebook_of = runpy.run_path(str(ROOT / "docs" / "make_notebook.py"))["notebook_of"]
    assert notebook == notebook_of(page.read_text()), "run docs/make_notebook.py"


@pytest.mark.serial
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
