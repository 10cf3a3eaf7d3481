"""Operations that exist only in compiled code. `lowering` gives each its machine form.

They are plain stubs here, so that a module of kernels can be imported without Numba.
An address is an int64 and counts bytes.
"""

from typing import Any, TypeVar

T = TypeVar("T")


def select(condition: Any, if_true: T, if_false: T) -> T:
    """A choice without a branch, between two values of one type."""
    raise NotImplementedError


def larger(a: float, b: float) -> float:
    """The larger, or NaN if one is."""
    raise NotImplementedError


def unchanged(value: T, natural: int) -> T:
    """The same float, given any int that is not negative. The optimiser cannot tell."""
    raise NotImplementedError


def bits_of(value: float) -> int:
    """The bit pattern of a float64, as an int64."""
    raise NotImplementedError


def float_of(bits: int) -> float:
    """The float64 with this bit pattern."""
    raise NotImplementedError


def multiply_add(a: float, b: float, c: float) -> float:
    """a*b + c, in one instruction where the CPU has it."""
    raise NotImplementedError


def add_in_any_order(total: float, term: float) -> float:
    """An addition that may be regrouped, so that a sum vectorises. NaN is kept."""
    raise NotImplementedError


def short_dot(int8s: int, int16s: int, strips: int) -> int:
    """The inner product, in 32 bits, of 32 * `strips` int8 and as many int16, at two addresses."""
    raise NotImplementedError


def add_multiple(target: int, factor: float, source: int, count: int) -> None:
    """Add `factor` times the floats at one address to those at another. `count` is a constant."""
    raise NotImplementedError


def fill_64(address: int, value: float) -> None:
    """Set the 64 floats at this address."""
    raise NotImplementedError


def sum_of_64(address: int) -> float:
    """The sum of the 64 floats at this address, pairwise, in one order on every CPU."""
    raise NotImplementedError


def largest_of_64(address: int) -> float:
    """The largest of the 64 floats at this address, or NaN if one is."""
    raise NotImplementedError


def sum_of(address: int, count: int) -> float:
    """The sum of some floats, in one order on every CPU. They are read in eights."""
    raise NotImplementedError


def largest_of(address: int, count: int) -> float:
    """The largest of some floats, or NaN if one is. They are read in eights."""
    raise NotImplementedError


def boxed(value: float) -> int:
    """The address of a new Python float."""
    raise NotImplementedError


def words_at(address: int) -> Any:
    """A pointer to int64."""
    raise NotImplementedError


def floats_at(address: int) -> Any:
    """A pointer to float64."""
    raise NotImplementedError


def bytes_at(address: int) -> Any:
    """A pointer to uint8."""
    raise NotImplementedError


def prefetch(pointer: Any, index: int) -> None:
    """Ask for the 64 entries from `pointer[index]` on. They need not exist."""
    raise NotImplementedError


def on_stack(words: int) -> int:
    """The address of this constant number of uninitialised words, good until the return."""
    raise NotImplementedError


def atomic_load(address: int) -> int:
    raise NotImplementedError


def atomic_add(address: int, value: int) -> int:
    """Returns the earlier value, as do the other atomic updates."""
    raise NotImplementedError


def atomic_max(address: int, value: int) -> int:
    """Compares as unsigned."""
    raise NotImplementedError


def atomic_swap(address: int, value: int) -> int:
    raise NotImplementedError


def compare_and_swap(address: int, expected: int, value: int) -> bool:
    raise NotImplementedError


def call(address: int, a: int, b: int, c: int, d: int) -> int:
    """Call the compiled entry point at this address."""
    raise NotImplementedError


def call_c(name: str, *words: int) -> int:
    """Call a function of the C library or of Python's C API that takes and returns words."""
    raise NotImplementedError
