"""Nonnegative deconvolution by projected gradient steps; the operator is an FFT convolution."""

import numpy as np


def make(n, rng):
    kernel = np.exp(-0.5 * np.minimum(np.arange(n), n - np.arange(n)) ** 2 / 9.0)
    return dict(h=np.fft.rfft(kernel / kernel.sum()), b=rng.random(n), x=np.zeros(n))


def run(xp, iters, h, b, x):
    blur = lambda v, h: xp.fft.irfft(h * xp.fft.rfft(v), len(v))
    for _ in range(iters):
        x = xp.maximum(x - blur(blur(x, h) - b, h.conj()), 0)
    return x
