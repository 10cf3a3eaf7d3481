"""What our short way through Numba lowers by itself."""

import itertools
import math

import numpy as np
import pytest
from support import run_function, run_python

import opdsl as od
from opdsl.kernels.errors import KernelError
from opdsl.kernels.runtime.launch import Kernel


@Kernel
def _count_out(bounds, out):
    found = 0
    for number in range(bounds[0], bounds[1], bounds[2]):
        out[found] = number
        found += 1
    return found


@Kernel
def _arithmetic(a, b, out):
    out[0], out[1], out[2], out[3], out[-1] = min(a, b), max(a, b), max(a, 1, b), a**2, int(b > a)


@Kernel
def _copy_entry(array, source, target):
    array[target] = array[source]


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint64])
def test_ranges_are_pythons(dtype):
    numbers = range(0 if dtype is np.uint64 else -4, 6)
    out = np.zeros(len(numbers), np.int64)
    for start, stop, step in itertools.product(numbers, repeat=3):
        found = _count_out(np.array([start, stop, step], dtype), out)
        assert list(out[:found]) == (list(range(start, stop, step)) if step else [])


def test_built_in_functions_are_pythons():
    out = np.empty(5)
    for a, b in itertools.product([-2.5, 0.1, 3.0, math.inf, math.nan], repeat=2):
        _arithmetic(a, b, out)
        np.testing.assert_array_equal(out, [min(a, b), max(a, b), max(a, 1, b), a**2, int(b > a)])


def leave_the_bounds():
    array = np.arange(3.0)
    _copy_entry(array, -1, 0)
    assert list(array) == [2, 1, 2]
    for source, target in (3, 0), (0, 3), (-4, 0):
        with pytest.raises(KernelError):
            _copy_entry(array, source, target)


def test_bounds_can_be_checked():
    run_function(leave_the_bounds, env={"NUMBA_BOUNDSCHECK": 1})


def compile_before_and_after_a_function_of_the_users():
    from numba.core import event

    x = od.vector([1.0, 4.0])
    with event.install_recorder("numba:run_pass") as passes:
        assert od.sum(od.sqrt(x) * od.maximum(x, 2)) == 10
        assert not passes.buffer
        assert list(od.elementwise(lambda v: sum((v, v, 1.0)))(x)) == [3, 9]
        assert passes.buffer
    assert list(x - 1) == [0, 3]


def test_only_a_users_function_takes_numbas_long_way(tmp_path):
    run_function(
        compile_before_and_after_a_function_of_the_users, env={"OPDSL_CACHE_DIR": tmp_path}
    )


def test_a_choice_in_place_and_a_maximum_have_no_masked_store(tmp_path):
    source = """
        import numpy as np
        import opdsl as od
        from opdsl.kernels.compiler.numba_pipeline import Library

        def printing(library, *names, object_code=Library.object_code):
            code = object_code(library, *names)
            print(library.codegen._tm.emit_assembly(library._final_module))
            return code

        Library.object_code = printing
        for dtype in np.float64, np.float32:
            x, y = (od.vector(np.arange(100) * sign, dtype=dtype) for sign in (-1, 1))
            x[:] = od.maximum(x, y - 50)
            assert od.norm(x / (1 + y * y) * (1 + y * y), np.inf) > 48
            assert x.gather().tolist() == [max(-k, k - 50) for k in range(100)]
    """
    machine_code = run_python(source, env={"OPDSL_CACHE_DIR": tmp_path}).stdout
    assert "loop" in machine_code and "vmaskmov" not in machine_code
