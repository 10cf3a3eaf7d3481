"""Every error that opdsl raises. Each is an `Error` and also the fitting built-in."""


class Error(Exception):
    """The base of every error that opdsl raises."""


class InputError(Error, ValueError):
    """A value that makes no sense where it was given."""


class ShapeError(InputError):
    """Operands whose lengths or communicators differ."""


class FormatError(InputError):
    """A file whose content cannot be read."""


class OperandError(Error, TypeError):
    """An object of a type that the operation does not take."""


class RangeError(Error, IndexError):
    """An index outside an array."""


class KeyTypeError(OperandError, IndexError):
    """An index of a type that cannot be one."""


class OverflowingError(Error, OverflowError):
    """An integer that an array's type cannot hold."""


class ZeroDivisorError(Error, ZeroDivisionError):
    """A divisor is zero, where NumPy too raises."""


class AxisError(InputError, IndexError):
    """An axis that an array does not have."""


class GatherWarning(UserWarning):
    """A split array was collected on every rank without being asked for."""


class JitWarning(UserWarning):
    """A function under `od.jit` is outside the subset, and runs as plain code."""


class FileError(Error, OSError):
    """A file that cannot be opened or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A file that does not exist."""


class UnsupportedError(Error, NotImplementedError):
    """A meaningful request that opdsl does not serve."""


class FactorTooLargeError(UnsupportedError):
    """A factorisation would not fit in memory."""


class CompileError(Error, TypeError):
    """A function that Numba cannot compile."""


class LaunchError(Error, RuntimeError):
    """MPI is missing, or does not match the launcher."""


class KernelError(Error, RuntimeError):
    """Compiled code raised. Its own exception cannot cross the compiled frames."""

    def __str__(self) -> str:
        return (
            "a compiled function raised an exception: its own, or for an index past a table or an "
            "integer beyond 64 bits; return NaN for a bad argument instead"
            + "".join(f"; it ran {call}" for call in self.args)
        )
