"""Brute-force versions of the estimators' definitions."""

import math

import numpy as np


def batch_means(x, size):
    means = x[: len(x) // size * size].reshape(-1, size, *x.shape[1:]).mean(1)
    return size * np.cov(means.T) if len(means) > 1 else math.inf


def lugsail(x, size, ratio):
    corrected = 2 * batch_means(x, size) - batch_means(x, max(size // ratio, 1))
    return corrected if corrected > 0 else batch_means(x, size)


def streaming_size(n, power=0.5, ratio=1):
    return ratio * 2 ** max(math.floor(power * math.log2(n) - math.log2(ratio) + 0.5 + 1e-12), 0)


def overlapping(x, size, gap):
    means = np.array([x[i : i + size].mean() for i in range(0, len(x) - size + 1, gap)])
    covered = (len(means) - 1) * gap + size
    return size * means.var() * covered / (covered - size)


def regenerative(x, renews, durations=None):
    durations = np.ones(len(x)) if durations is None else durations
    starts = np.flatnonzero(renews)
    areas, lengths = (np.add.reduceat(a, starts)[:-1] for a in ((x.T * durations).T, durations))
    ratio = areas.sum(0) / lengths.sum()
    return ratio, np.cov((areas - np.multiply.outer(lengths, ratio)).T) / lengths.mean()


def increments(x, kind, p):
    n = len(x)
    a, s = math.floor(n**p + 1e-9), np.concatenate([[0], np.cumsum(x - x.mean())])
    d = np.array([[s[u + v] - s[u] for v in range(a + 1)] for u in range(n - a + 1)])
    if kind == 5:
        return np.abs(d).max(1).min() ** 2 * 8 * (1 - p) * math.log(n) / (math.pi**2 * n**p)
    largest = [d[:, a].max(), np.abs(d[:, a]).max(), d.max(), np.abs(d).max()][kind - 1]
    return largest**2 / (2 * n**p * (1 - p) * math.log(n))


def mser(x, batch=5):
    means = x[: len(x) // batch * batch].reshape(-1, batch).mean(1)
    scores = [means[d:].var() / (len(means) - d) for d in range(len(means) // 2 + 1)]
    return batch * int(np.argmin(scores))


def hill(x, power):
    k, top = math.floor(len(x) ** power + 1e-9), np.sort(x)[::-1]
    return 1 / np.log(top[:k] / top[k]).mean(), k, top[k]


def pseudo_values(x, g):
    n = len(x)
    return np.array([n * g(x.mean(0)) - (n - 1) * g(np.delete(x, i, 0).mean(0)) for i in range(n)])
