"""All that is compiled. Internal: nothing here is promised to stay.

Numba is imported only to compile. Its object code is kept on disk and linked straight into the
process, so a warm start never pays for it.
"""

__all__: list[str] = []
