"""The layers, the manual's examples, and the package as it is installed."""

import ast
import collections
import functools
import json
import linecache
import re
import shutil
import sys
import zipfile

import numpy as np
import pytest
from scipy.sparse import csgraph
from support import ROOT, long, run, run_function

LAYERS = ["kernels", "opdsl", "solvers", "problems", "frontends"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@functools.cache
def imports_by_file(layer):
    return list(read_imports(layer))


def read_imports(layer):
    for path in (ROOT / layer).rglob("*.py"):
        if path.resolve().relative_to(ROOT).parts[0] == layer:
            names = set()
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import):
                    names |= {alias.name for alias in node.names}
                elif isinstance(node, ast.ImportFrom):
                    names |= {f"{node.module}.{alias.name}" for alias in node.names}
            yield path.relative_to(ROOT).as_posix(), names


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    files = dict(imports_by_file(layer))
    assert files
    for path, names in files.items():
        for package, inner, *_ in (f"{name}.".split(".") for name in names):
            if package == "opdsl":
                imported = inner if inner in LAYERS else "opdsl"
                assert LAYERS.index(imported) <= LAYERS.index(layer), path
                assert (layer, imported) != ("solvers", "kernels"), path


def source_files():
    """Each module's file, and the modules of ours that it imports, wherever in the file."""
    files = dict(item for layer in LAYERS for item in imports_by_file(layer))
    modules = {
        "opdsl." + path.removeprefix("opdsl/").removesuffix(".py").replace("/", "."): path
        for path in files
    }
    modules = {name.removesuffix(".__init__"): path for name, path in modules.items()}
    return {
        path: {modules.get(name) or modules.get(name.rpartition(".")[0]) for name in names} - {None}
        for path, names in files.items()
    }


def room(path):
    """A file's folder. Files that lie loose in a layer, above or below its folders, stand alone."""
    return path if path.count("/") == 1 else path.rpartition("/")[0]


def circles(imports):
    names = sorted(imports)
    edges = [[target in imports[name] for target in names] for name in names]
    _, labels = csgraph.connected_components(np.array(edges), connection="strong")
    groups = [[n for n, own in zip(names, labels, strict=True) if own == k] for k in set(labels)]
    return sorted(group for group in groups if len(group) > 1)


def test_no_files_import_each_other():
    assert circles(source_files()) == []


def test_no_folders_import_each_other():
    imports = collections.defaultdict(set)
    for path, targets in source_files().items():
        imports[room(path)] |= set(map(room, targets))
    assert circles(imports) == []


def test_no_folder_has_more_than_twenty_files():
    paths = (p for name in (*LAYERS, "tests", "benchmarks") for p in (ROOT / name).rglob("*.py"))
    counts = collections.Counter(path.parent for path in paths if "data" not in path.parts[-4:-2])
    assert {folder: count for folder, count in counts.items() if count > 20} == {}


def test_numba_and_mpi_are_imported_in_one_place():
    def importers(package):
        files = (item for layer in LAYERS for item in imports_by_file(layer))
        return {path for path, names in files if any(n.split(".")[0] == package for n in names)}

    assert importers("mpi4py") == {"opdsl/mpi/comm.py"}
    assert importers("numba") == {
        f"kernels/compiler/{n}.py" for n in ("build", "lowering", "numba_pipeline", "user_pipeline")
    }


def test_subpackages_are_reached_from_a_plain_import():
    source = "import opdsl; print(opdsl.frontends.scipy.gencan, opdsl.problems.Lasso)"
    assert "Lasso" in run([sys.executable, "-c", source]).stdout


def examples_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run_examples(name):
    page, namespace = ROOT / name, {"__name__": "__main__"}
    for number, source in enumerate(examples_of(page), 1):
        label = f"{page.name}, example {number}"
        linecache.cache[label] = len(source), None, source.splitlines(True), label  # for od.jit
        exec(compile(source, label, "exec"), namespace)


WITH_EXAMPLES = [str(page.relative_to(ROOT)) for page in PAGES if examples_of(page)]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_the_examples_of_the_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.parametrize("page", [p if p == "docs/mpi.md" else long(p) for p in WITH_EXAMPLES])
def test_the_examples_of_the_manual_run_on_two_ranks(page, tmp_path):
    run_function(run_examples, page, ranks=2, cwd=tmp_path)


def test_the_manual_links_to_files_that_exist_and_the_readme_to_every_page():
    linked = {}
    for page in PAGES:
        targets = re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+)[^)]*\)", page.read_text("utf-8"))
        linked[page] = {(page.parent / target).resolve() for target in targets}
        assert [path for path in linked[page] if not path.exists()] == []
    assert linked[PAGES[0]] >= set(PAGES[1:])


def test_a_download_without_links_gives_a_whole_wheel(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "*.egg-info"))
    for link in [path for path in (source / "opdsl").iterdir() if path.is_symlink()]:
        link.unlink()
        link.write_text(f"../{link.name}")  # as unzipping leaves it
    run([sys.executable, "-m", "build", "--no-isolation", "--wheel", "--outdir", tmp_path, source])
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if name.endswith(".py")}
    assert packed == {"opdsl/" + path.removeprefix("opdsl/") for path in source_files()}


def test_a_wheel_built_from_the_sdist_solves_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "*.egg-info"))
    run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source])
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {re.split("[/-]", name)[0] for name in wheel.namelist()} == {"opdsl"}
        wheel.extractall(tmp_path / "site")
    (tmp_path / "data.libsvm").write_text("3 1:1\n1 2:1\n")
    script = "from opdsl.frontends import cli; assert '/site/' in cli.__file__; cli.main()"
    command = [sys.executable, "-c", script, "lasso", "data.libsvm", "--nu", 1, "--json"]
    done = run(command, cwd=tmp_path, env={"PYTHONPATH": tmp_path / "site"})
    assert json.loads(done.stdout)["objective"] == pytest.approx(3)
