"""The kernel cache on disk."""

import hashlib
import os
import shutil
import sys

import pytest
from support import run, run_python

from opdsl.kernels.compiler import cache as kernel_cache

SCRIPT = """
import sys, opdsl as od
x = od.vector([1.0, 2.0])
x += 1.0
assert list(x) == [2, 3]
od.print(od.counters().compilations, "numba" in sys.modules)
"""


def compiles(**env):
    return run_python(SCRIPT, env=env).stdout != "0 False\n"


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache that eight ranks filled, each leaving beside it how many kernels it compiled."""
    folder = tmp_path_factory.mktemp("cache")
    script = SCRIPT + f"open(f'{folder}-{{od.rank()}}', 'w').write(str(od.counters().compilations))"
    run_python(script, ranks=8, env={"OPDSL_CACHE_DIR": folder})
    return folder


@pytest.fixture
def cache(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "cache")


def test_after_concurrent_writers_a_new_process_compiles_nothing_and_needs_no_numba(cache):
    assert {file.suffix for file in cache.iterdir()} == {".kernel"}
    assert not compiles(OPDSL_CACHE_DIR=cache)
    from_stdin = run([sys.executable, "-"], input=SCRIPT, env={"OPDSL_CACHE_DIR": cache})
    assert from_stdin.stdout == "0 False\n"


def test_ranks_share_the_compiling(filled):
    counts = [int(file.read_text()) for file in filled.parent.glob(filled.name + "-*")]
    assert len(counts) == 8 and sum(counts) == len(list(filled.iterdir()))


def test_a_stuck_compiler_is_not_waited_for_long(tmp_path, monkeypatch):
    monkeypatch.setenv("OPDSL_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernel_cache, "_PATIENCE", 0.05)
    with kernel_cache.turn_to_compile("key"), kernel_cache.turn_to_compile("key"):
        assert [file.name for file in tmp_path.iterdir()] == ["key.lock"]
    assert not list(tmp_path.iterdir())


def test_the_cache_keeps_to_its_size_and_to_its_own_files(tmp_path, monkeypatch):
    monkeypatch.setenv("OPDSL_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("OPDSL_CACHE_MB", "1")
    for name in "mine.kernel", "0" * 24 + ".part":
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    keys = [hashlib.sha1(str(k).encode()).hexdigest() for k in range(600)]
    for k, key in enumerate(keys):
        kernel_cache.store(key, kernel_cache.ObjectCode(bytes(4000), []))
        os.utime(tmp_path / f"{key}.kernel", (k, k))
        os.utime(tmp_path / f"{keys[0]}.kernel", (k + 1, 0))  # it is in use
        assert 4096 * len(os.listdir(tmp_path)) <= 1e6
    assert [kernel_cache.load(keys[k]) is not None for k in (0, 1, 500)] == [True, False, True]
    assert (tmp_path / "mine.kernel").exists() and not list(tmp_path.glob("*.part"))


def test_a_system_without_fcntl_or_fork_computes(tmp_path):
    lacking = "import os, random, sys; sys.modules['fcntl'] = None; del os.register_at_fork"
    assert run_python(lacking + SCRIPT, env={"OPDSL_CACHE_DIR": tmp_path}).stderr == ""


def test_damaged_files_are_replaced(cache):
    emptied, cut, flipped, swapped, *_ = sorted(cache.iterdir())
    swapped.write_bytes(cut.read_bytes())
    emptied.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:-100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert run_python(SCRIPT, env={"OPDSL_CACHE_DIR": cache}).stdout == "4 True\n"
    assert not compiles(OPDSL_CACHE_DIR=cache)


def test_another_cpu_is_a_miss(cache):
    assert compiles(OPDSL_CACHE_DIR=cache, NUMBA_CPU_NAME="generic")


def test_an_unwritable_cache_still_computes_and_says_so_once(tmp_path):
    (tmp_path / "file").touch()
    folder = tmp_path / "file" / "cache"
    done = run_python(SCRIPT, env={"OPDSL_CACHE_DIR": folder})
    assert done.stdout.endswith(" True\n")
    assert done.stderr.count(f"kernels cannot be kept ({folder}: Not a directory)") == 1


def test_without_a_home_the_cache_goes_to_the_temporary_folder(tmp_path):
    (tmp_path / "file").touch()
    env = {"OPDSL_CACHE_DIR": None, "XDG_CACHE_HOME": None, "HOME": tmp_path / "file" / "home"}
    assert compiles(**env, TMPDIR=tmp_path)
    assert not compiles(**env, TMPDIR=tmp_path)


def test_closures_and_constants_have_their_own_entries(cache):
    source = """
        import opdsl as od
        def times(factor):
            return od.elementwise(lambda value: value * factor)
        x = od.vector([1.0])
        cases = {"2": times(2), "5": times(5), "+": lambda x: x + 2.0, "*": lambda x: x * 5.0}
        print(*[cases[name](x)[0] for name in ORDER], od.counters().compilations > 0)
    """
    env = {"OPDSL_CACHE_DIR": cache}
    assert run_python(source.replace("ORDER", "'25+*'"), env=env).stdout == "2.0 5.0 3.0 5.0 True\n"
    warm = run_python(source.replace("ORDER", "'*+52'"), env=env)
    assert warm.stdout == "5.0 3.0 5.0 2.0 False\n"
