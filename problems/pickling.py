"""Problems are pickled as their data, and made anew on the default communicator when loaded."""

from typing import Any, Self


class Pickled:
    """Beside the data, public attributes are kept. What was derived or cached is not."""

    def _pickled(self) -> tuple[type, dict[str, Any]]:
        """The class whose `__init__` makes this problem again, and its arguments."""
        raise NotImplementedError

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __reduce__(self) -> tuple[Any, ...]:
        maker, arguments = self._pickled()
        others = {name: v for name, v in self._attributes().items() if name not in arguments}
        return unpickled, (type(self), maker, arguments, others)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def unpickled(kind: type, maker: Any, arguments: dict[str, Any], others: dict[str, Any]) -> Any:
    problem: Any = object.__new__(kind)
    maker.__init__(problem, **arguments)
    vars(problem).update(others)
    return problem
