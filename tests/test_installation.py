"""The package after an upgrade, in a read-only place, and in a clone without symlinks."""

import ast
import gc
import os
import shutil
import subprocess
import sys

import pytest
from oracles import ROOT

from ofdmfas.numerics.compiled import ALSO_COMPILED_IN, COMPILING, cores
from ofdmfas.output.progress import progress_bar

# Through a kernel that calls ``times_j``, which another file holds.
TURNED = """
import numpy as np
from ofdmfas.dsp.fft import Dft
print(Dft(8, np.arange(8), np.arange(8), np.ones(8, complex))(2j * np.eye(8))[2, 1].real)
"""


@pytest.fixture
def clone(tmp_path):
    """As Git makes it where there are no symlinks."""
    for name in ("ofdmfas", "blocks", "flows"):
        shutil.copytree(
            ROOT / name,
            tmp_path / name,
            ignore=shutil.ignore_patterns("__pycache__", "blocks", "flows"),
        )
    for name in ("blocks", "flows"):
        (tmp_path / "ofdmfas" / name).write_text(f"../{name}")
    return tmp_path


def python(folder, *arguments, **variables):
    environment = {**os.environ, "NUMBA_CACHE_DIR": "", **variables}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_a_clone_without_symlinks_runs(clone):
    assert python(clone, "-m", "ofdmfas", "--version").startswith("ofdmfas")
    where = python(clone, "-c", "from ofdmfas import blocks; print(blocks.__file__)")
    assert where == str(clone / "blocks" / "__init__.py")


@pytest.mark.slow
def test_an_edit_to_any_part_of_a_kernel_makes_it_compile_anew(clone):
    """numba watches only a kernel's own file, and this one's callees stand in another."""

    def cached():
        assert python(clone, "-c", TURNED) == "2.0"
        return len(list(clone.rglob("*_dft*.nbi")))

    before = cached()
    with (clone / "ofdmfas" / "dsp" / "lanes.py").open("a") as file:
        file.write("# an edit\n")
    assert cached() == 2 * before > 0


@pytest.mark.slow
def test_kernels_compile_where_no_cache_can_be_written(clone):
    for folder in [clone / "ofdmfas", *(p for p in (clone / "ofdmfas").rglob("*") if p.is_dir())]:
        (folder / "__pycache__").touch()  # a file in the folder's place stops root too
    nowhere = str(clone / "ofdmfas" / "blocks" / "home")
    assert python(clone, "-c", TURNED, HOME=nowhere, XDG_CACHE_HOME=nowhere) == "2.0"
    assert not list(clone.rglob("*.nbc"))


@pytest.mark.slow
@pytest.mark.skipif(cores() < 2, reason="one core leaves no work to share")
def test_a_second_process_fills_the_cache(clone):
    file = clone / "ofdmfas" / "optimize" / "search" / "warm_up.py"
    file.write_text(file.read_text().replace("in _calls():", "in _calls()[2:6:3]:"))  # two will do
    script = "from ofdmfas.optimize.search.warm_up import begin; h = begin(); print(h and h.wait())"
    assert [python(clone, "-c", script) for _ in range(2)] == ["0", "None"]
    assert list(clone.rglob("sweeps._rescale*.nbc"))


def test_the_progress_bar_does_not_count_compiling(monkeypatch):
    monkeypatch.setattr(COMPILING, "announced", False)
    with progress_bar(10, "symbols", shown=True) as bar:
        monkeypatch.setattr(COMPILING, "seconds", COMPILING.seconds + 1000)
        bar.start_t -= 1000  # as if that time had passed
        bar.update(1)
        assert bar.format_dict["elapsed"] < 500


@pytest.mark.parametrize("collecting", [False, True])
def test_compiling_leaves_the_collector_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    with COMPILING:
        with COMPILING:
            pass
        during = gc.isenabled()
    after = gc.isenabled()
    gc.enable()
    assert (during, after) == (False, collecting)


def test_the_cache_watches_every_constant_that_a_kernel_imports():
    sources = {file: file.read_text() for file in (ROOT / "ofdmfas").rglob("*.py")}
    for tree in (ast.parse(text) for text in sources.values() if "\n@kernel" in text):
        kernels = [node for node in tree.body if getattr(node, "decorator_list", None)]
        read = {getattr(node, "id", "") for kernel in kernels for node in ast.walk(kernel)}
        for node in (node for node in tree.body if isinstance(node, ast.ImportFrom)):
            if any(name.name.isupper() and name.name in read for name in node.names):
                name = f"{node.module.removeprefix('ofdmfas.').replace('.', '/')}.py"
                assert name in ALSO_COMPILED_IN or "\n@kernel" in sources[ROOT / "ofdmfas" / name]
