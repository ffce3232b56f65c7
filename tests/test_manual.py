"""The manual's examples, the notebooks and the paper's figures all run. The package keeps its layers."""

import ast
import inspect
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import bbgky_jax as bb
import device_cases
from models import expects

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK_PAGES = ("case-files", "gpus-and-clusters", "result-format", "theory")
# These notebooks show where a truncation or a few orbitals end.
PAST_THE_LIMITS = ("1-dimer", "2-breathing", "3-corrections", "7-ground-states")
LAYERS = """
base fock systems fields closures corrections states observables solver diagnostics stationary methods storage results
api studies plots cases __init__ __main__
""".split()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def marks_of(page):
    shown = {"getting-started": ["negative"], "gallery": ["orbitals"]}.get(page.stem, [])
    return [pytest.mark.slow] * (page.stem not in QUICK_PAGES) + [expects(cause) for cause in shown]


@expects("condensate")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.stem, marks=marks_of(page)) for page in PAGES if blocks(page, "(?:python|toml)")],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    exec(compile((tmp_path / "page.py").read_text(encoding="utf-8"), "page.py", "exec"), {"__name__": "page"})
    for case in blocks(page, "toml"):
        (tmp_path / "case.toml").write_text(case, encoding="utf-8")
        assert bb.read_case("case.toml").state.particles > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / path).exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / path if path else page).read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor


def test_every_public_function_has_a_benchmark():
    from feature_cases import CASES

    functions = {name for name in bb.__all__ if inspect.isfunction(getattr(bb, name))}
    assert functions <= {name.partition(",")[0] for name in CASES}


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in bb.__all__ if not re.search(rf"`{name}\b", page)] == ["__version__"]


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"(?m)^::: bbgky_jax\.(\w+)$", (ROOT / "docs/reference.md").read_text(encoding="utf-8"))
    assert sorted([*listed, "__version__"]) == sorted(bb.__all__)


def test_imports_point_one_way():
    level = {name: k for k, name in enumerate(LAYERS)}
    assert sorted(file.stem for file in (ROOT / "bbgky_jax").glob("*.py")) == ["__init__", "__main__"]
    for file in (ROOT / "bbgky_jax").rglob("*.py"):
        own = file.relative_to(ROOT / "bbgky_jax").with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(own):
                assert level[(node.module or node.names[0].name).split(".")[0]] <= level[own[0]], (file, node.module)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw_and_only_some_warn(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("BBGKY_QUICK", "1")
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    warnings = [output["text"] for output in outputs if "Warning:" in output.get("text", "")]
    assert bool(warnings) == (path.stem in PAST_THE_LIMITS), warnings


@pytest.mark.slow
def test_the_papers_figures_in_quick_mode(tmp_path):
    subprocess.run([sys.executable, ROOT / "benchmarks/paper.py", "--quick", "--output", tmp_path], check=True)
    assert len(list(tmp_path.rglob("figure-*.png"))) == 14


def test_only_public_interfaces_of_other_libraries_are_used():
    for file in ROOT.glob("bbgky_*/**/*.py"):
        private = r"\._src\b|equinox\.internal|(jax|diffrax|eqx)\._(?!_version__)"
        assert not re.search(private, file.read_text(encoding="utf-8")), file


def test_options_are_spelled_out_and_checked():
    assert {"rtol", "closure", "observe", "progress"} <= set(inspect.signature(bb.solve).parameters)
    assert "max_steps: Stop" in bb.solve.__doc__
    system = bb.bose_hubbard(2)
    state = bb.condensate(system, 2, 2)
    for call in (bb.solve, partial(bb.converge, order=2), lambda *unused, **how: bb.sweep(print, {"x": [1]}, **how)):
        with pytest.raises(TypeError, match="Did you mean 'rtol'"):
            call(system, state, [0, 1], rtoll=1e-8)


def test_one_command_finds_every_benchmark_of_the_page():
    command = [sys.executable, ROOT / "benchmarks" / "run.py", "--list"]
    listed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Speed: python gradients.py" in listed and "train_dimer" not in listed
    for program, file in re.findall(r": (python|pytest).*? (\S+\.py)", listed):
        assert (ROOT / ("benchmarks" if program == "python" else "") / file).is_file(), file


@pytest.mark.slow
def test_the_benchmarks_never_stand_a_cpu_in_for_another_device(tmp_path):
    options = ["kernels", "--device", "tpu", "--output", tmp_path / "report.md"]
    done = subprocess.run([sys.executable, ROOT / "benchmarks" / "run.py", *options], capture_output=True, text=True)
    assert done.returncode == 1 and "JAX finds no tpu" in done.stderr and not (tmp_path / "report.md").exists()


def compare_devices(*options):
    """The script's own limit is meant for a GPU, and a busy host must not decide the test."""
    command = [sys.executable, ROOT / "benchmarks" / "device.py", "--small", "--minutes", "60", *options]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_the_comparison_of_devices_with_the_cpu_on_both_sides():
    done = compare_devices("--device", "cpu")
    assert done.returncode == 0 and done.stdout.count("| agree |") == len(device_cases.CASES), done.stdout


@pytest.mark.slow
def test_the_comparison_of_devices_goes_on_past_a_failure():
    done = compare_devices("--device", "tpu", "wigner", "exact")
    assert done.returncode == 1 and done.stdout.count("FAILED on the tpu") == 2, done.stdout


def test_the_second_tier_takes_from_every_file_with_slow_tests():
    listed = {line.partition("::")[0] for line in (ROOT / ".ci/second-tier").read_text().splitlines()}
    files = [x for x in (ROOT / "tests").rglob("test_*.py") if "mark.slow" in x.read_text(encoding="utf-8")]
    assert len(files) > 40 and {x.relative_to(ROOT).as_posix() for x in files} - listed == set()
