"""The paper's Algorithm 1 as loops over its equations, in means and variances as printed.

The one change is the belief's variance in the update of gamma.
"""

import numpy as np


def kernel(size, lag, alpha):
    return np.exp(2j * np.pi * np.arange(size) / size * (lag - alpha)).sum() / np.sqrt(size)


def kernel_slope(size, lag, alpha):
    rate = 2j * np.pi * np.arange(size) / size
    return (-rate * np.exp(rate * (lag - alpha))).sum() / np.sqrt(size)


def _divide(mean, variance, other_mean, other_variance):
    left = 1 / (1 / variance - 1 / other_variance)
    return left * (mean / variance - other_mean / other_variance), left


def iterations(snapshots, taps):
    """Yields the state after each iteration. Arrays are indexed [block, tap, snapshot]."""
    size, count = snapshots.shape
    y = np.fft.ifft(snapshots, axis=0, norm="ortho")
    lags = np.arange(taps) - taps // 2
    epsilon, eta, precision = 0.01, 1e-4, 1.0
    x_back, vx_back = np.zeros((size, taps, count), complex), np.ones((size, taps, count))
    g_hat, s_hat = np.ones((size, taps), complex), np.zeros((size, count), complex)
    vs_hat, alpha, gamma = np.ones((size, count)), np.zeros(size), np.zeros(size)

    def sums():
        p, vp = np.zeros((size, count), complex), np.zeros((size, count))
        for m in range(size):
            for tap, lag in enumerate(lags):
                p[(m + lag) % size] += x_back[m, tap]
                vp[(m + lag) % size] += vx_back[m, tap]
        return p, vp

    while True:
        p, vp = sums()
        for m in range(size):
            bins = (m + lags) % size
            x, vx = y[bins] - p[bins] + x_back[m], 1 / precision + vp[bins] - vx_back[m]
            s_in, vs_in = x / g_hat[m][:, None], vx / abs(g_hat[m][:, None]) ** 2
            vf = 1 / (1 / vs_in).sum(0)
            f = vf * (s_in / vs_in).sum(0)
            gamma[m] = (epsilon + count) / (eta + (abs(s_hat[m]) ** 2 + vs_hat[m]).sum())
            s, vs = f / (1 + vf * gamma[m]), 1 / (1 / vf + gamma[m])
            s_hat[m], vs_hat[m] = s, vs

            g_in, vg_in = x * s.conj() / (abs(s) ** 2 + vs), vx / (abs(s) ** 2 + vs)
            vfg = 1 / (1 / vg_in).sum(1)
            fg = vfg * (g_in / vg_in).sum(1)
            value = np.array([kernel(size, lag, alpha[m]) for lag in lags])
            slope = np.array([kernel_slope(size, lag, alpha[m]) for lag in lags])
            weighted, weight = 0, 0
            for part in (np.real, np.imag):
                derivative = np.where(part(slope) == 0, 1e-100, part(slope))
                mean = (part(fg) - part(value) + derivative * alpha[m]) / derivative
                variance = 0.5 * vfg / derivative**2
                weighted, weight = weighted + mean / variance, weight + 1 / variance
            a_in, va_in = weighted / weight, 1 / weight
            va = 1 / (1 / va_in).sum()
            new_alpha = np.clip(va * (a_in / va_in).sum(), -0.5, 0.5)

            s_out, vs_out = _divide(s, vs, s_in, vs_in)
            a_out, va_out = _divide(new_alpha, va, a_in, va_in)
            g_back, vg_back = value + slope * (a_out - alpha[m]), va_out * abs(slope) ** 2
            vg = 1 / (1 / vfg + 1 / vg_back)
            g_hat[m] = vg * (fg / vfg + g_back / vg_back)
            g_out, vg_out = _divide(g_hat[m][:, None], vg[:, None], g_in, vg_in)
            x_back[m] = s_out * g_out
            vx_back[m] = abs(s_out) ** 2 * vg_out + abs(g_out) ** 2 * vs_out + vg_out * vs_out
            alpha[m] = new_alpha
        epsilon = 0.5 * np.sqrt(np.log(gamma.mean()) - np.log(gamma).mean() + 1e-15)
        p, vp = sums()
        vh = 1 / (precision + 1 / vp)
        h = vh * (y * precision + p / vp)
        precision = size * count / (abs(y - h) ** 2 + vh).sum()
        yield {
            "tap_means": x_back.transpose(1, 2, 0).copy(),
            "tap_variances": vx_back.transpose(1, 2, 0).copy(),
            "kernel": g_hat.T.copy(),
            "amplitudes": s_hat.T.copy(),
            "alpha": alpha.copy(),
            "gamma": gamma.copy(),
            "epsilon": epsilon,
            "noise_precision": precision,
        }
