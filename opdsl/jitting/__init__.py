"""`od.jit`: a function's code is interpreted once, on symbols, into instructions with real
branches."""
