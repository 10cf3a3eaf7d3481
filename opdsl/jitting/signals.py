"""What a signal's handler raises, as for a time limit, must not pass for a statement's error."""

import contextlib
import signal
import traceback
from collections.abc import Iterator


def is_from_a_handler(error: BaseException) -> bool:
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    codes = {getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


@contextlib.contextmanager
def suppress(*kinds: type[Exception]) -> Iterator[None]:
    """As `contextlib`'s, but not what a handler raised."""
    try:
        yield
    except kinds as error:
        if is_from_a_handler(error):
            raise
