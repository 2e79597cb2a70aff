"""The papers' sums as they are printed, in slow loops over the raw data."""

from fractions import Fraction
from itertools import combinations, permutations, product
from math import comb, factorial, perm

import numpy as np


def trace_of_square(x):
    """Li and Chen's unbiased estimate of trΣ²."""
    n, g = len(x), x @ x.T
    two = sum(g[i, j] ** 2 for i, j in permutations(range(n), 2))
    three = sum(g[i, j] * g[j, k] for i, j, k in permutations(range(n), 3))
    four = sum(g[i, j] * g[k, m] for i, j, k, m in permutations(range(n), 4))
    return two / perm(n, 2) - 2 * three / perm(n, 3) + four / perm(n, 4)


def trace_of_product(x, y):
    return np.trace(np.cov(x.T) @ np.cov(y.T))


def tau(groups):
    own = [trace_of_square(x) for x in groups]
    return sum(
        own[i] + own[j] - 2 * trace_of_product(groups[i], groups[j])
        for i, j in combinations(range(len(groups)), 2)
    )


def ahmad(groups):
    pairs, g = list(combinations(groups, 2)), len(groups)
    weights = [perm(len(x), 2) * perm(len(y), 2) for x, y in pairs]
    pooled = np.average([trace_of_product(x, y) for x, y in pairs], weights=weights)
    spread = (g - 1) ** 2 * sum(1 / len(x) ** 2 for x in groups)
    spread += sum(2 / (len(x) * len(y)) for x, y in pairs)
    return tau(groups) / np.sqrt(4 * pooled**2 * spread)


def li_chen(x, y):
    return tau([x, y]) / (2 * trace_of_square(x) / len(y) + 2 * trace_of_square(y) / len(x))


def sign(v):
    return v / np.linalg.norm(v) if v.any() else v


def rank_kernel(x, codes):
    n = len(x)
    signs = np.array([[sign(x[i] - x[j]) for j in range(n)] for i in range(n)])
    kernel = np.zeros((n, n))
    for i, k in permutations(range(n), 2):
        partners = product(np.flatnonzero(codes == codes[i]), np.flatnonzero(codes == codes[k]))
        terms = [(signs[i, j] @ signs[k, m]) ** 2 for j, m in partners if len({i, j, k, m}) == 4]
        kernel[i, k] = np.mean(terms)
    return kernel


def spatial_rank(x, y):
    """Feng, Zhang and Liu's eq. (3), and its z."""

    def within(v):
        quadruples = permutations(v, 4)
        return np.mean([(sign(a - b) @ sign(c - d)) ** 2 for a, b, c, d in quadruples])

    pairs = product(permutations(x, 2), permutations(y, 2))
    between = np.mean([(sign(a - b) @ sign(c - d)) ** 2 for (a, b), (c, d) in pairs])
    (n1, p), n2 = x.shape, len(y)
    statistic = p * (within(x) + within(y) - 2 * between)
    pooled = (n1 * within(x) + n2 * within(y)) / (n1 + n2)
    return statistic, statistic / (2 * (1 / n1 + 1 / n2) * p**2 * pooled / (p + 2))


def leave_out(slices):
    """Deng, Zou, Wang and Chen's T′ and its z."""
    count, size = len(slices), len(slices[0])

    def less_mean(x, s, *others):
        return x[s] - np.delete(x, [s, *others], axis=0).mean(axis=0)

    def own(x):
        pairs = permutations(range(size), 2)
        return np.mean([(less_mean(x, s, t) @ less_mean(x, t, s)) ** 2 for s, t in pairs])

    def cross(x, y):
        pairs = product(range(size), repeat=2)
        return np.mean([(less_mean(x, s) @ less_mean(y, t)) ** 2 for s, t in pairs])

    trace = np.mean([np.trace(np.cov(x.T)) for x in slices])
    statistic = (count - 1) * sum(map(own, slices))
    statistic -= 2 * sum(cross(x, y) for x, y in combinations(slices, 2))
    statistic -= count * (count - 1) * trace**2 / (size - 2) ** 2
    a = 1 + 2 / (size - 2) + 2 / (size - 2) ** 2
    b = 1 + 2 / (size - 1) + 1 / (size - 1) ** 2
    c = size**3 / ((size - 1) * (size - 2) ** 2) + 2 * size / ((size - 1) * (size - 2))
    square = (np.mean([own(x) for x in slices]) - trace**2 / (size - 2) ** 2) / a
    deviation = np.sqrt(4 / size**2 * count**2 * (count - 1)) * square
    mean = (a - b) * count * (count - 1) * square
    return statistic, (statistic - mean) / deviation / np.sqrt(c)


def unbiased_constancy(slices):
    count, size = len(slices), len(slices[0])
    square = np.mean([trace_of_square(x) for x in slices])
    return tau(slices) / np.sqrt(4 * count**2 * (count - 1) * square**2 / size**2)


def kernel_constancy(x, ranks, size, points):
    """Their section 4, leaving out the pairs for which a local mean has no samples."""
    n, d = ranks.shape
    scaled = (ranks[:, None] - ranks) / (size / n) ** (1 / d)
    k = np.prod(np.maximum(0.75 * (1 - scaled**2), 0), axis=2)

    def less_mean(s, t):
        weights = np.where(np.isin(range(n), [s, t]), 0, k[s])
        return x[s] - weights @ x / weights.sum() if weights.sum() > 1e-9 else np.nan * x[s]

    pairs = list(permutations(range(n), 2))
    squares = {(s, t): (less_mean(s, t) @ less_mean(t, s)) ** 2 for s, t in pairs}
    pairs = [pair for pair in pairs if not np.isnan(squares[pair])]

    def trace(i, j):
        weights = [k[s, i] * k[t, j] for s, t in pairs]
        return np.average([squares[pair] for pair in pairs], weights=weights)

    own = sum(trace(i, i) for i in points)
    return (len(points) - 1) * own - 2 * sum(trace(i, j) for i, j in combinations(points, 2))


def unbiased_power_by_loops(x, y, order):
    """Wang, Xu and Zheng's eq. (2.2) for one pair of integer columns."""
    total = Fraction(0)
    for c in range(order + 1):
        factors = [[a * b for a, b in zip(x, y, strict=True)]] * (order - c) + [x] * c + [y] * c
        terms = 0
        for samples in permutations(range(len(x)), order + c):
            term = 1
            for factor, i in zip(factors, samples, strict=True):
                term *= factor[i]
            terms += term
        total += Fraction((-1) ** c * comb(order, c) * terms, perm(len(x), order + c))
    return total


def unbiased_powers(x, y, top=6):
    """The same for orders 1 to ``top``, counting the choices of samples in exact integers."""
    ways = {(0, 0, 0): 1}
    for a, b in zip(x, y, strict=True):
        for (t, u, v), value in list(ways.items()):
            for key, factor in [((t + 1, u, v), a * b), ((t, u + 1, v), a), ((t, u, v + 1), b)]:
                if key[0] + max(key[1:]) <= top:
                    ways[key] = ways.get(key, 0) + value * factor
    return [
        sum(
            Fraction((-1) ** c * comb(order, c), perm(len(x), order + c))
            * (factorial(order - c) * factorial(c) ** 2 * ways[order - c, c, c])
            for c in range(order + 1)
        )
        for order in range(1, top + 1)
    ]


def off_band_sums(x, bandwidth, top=6):
    columns = x.T.tolist()
    pairs = [(i, j) for i, j in combinations(range(len(columns)), 2) if j - i > bandwidth]
    each = [unbiased_powers(columns[i], columns[j], top) for i, j in pairs]
    return np.array([float(2 * sum(values)) for values in zip(*each, strict=True)])


def over_distinct(values, order):
    return factorial(order) * sum(np.prod(subset) for subset in combinations(values, order))


def band_variance(x, k, order):
    """Their eq. (2.9)."""
    x, (n, p) = x - x.mean(axis=0), x.shape
    total = sum(
        over_distinct(x[:, a] * x[:, b] * x[:, c] * x[:, d], order)
        for a, b, c, d in product(range(p), repeat=4)
        if abs(a - b) > k and abs(c - d) > k and abs(a - c) <= k and abs(b - d) <= k
    )
    return 2 * factorial(order) / perm(n, order) ** 2 * total


def diagonal_square(x, lag):
    """He and Chen's eq. (2.1)."""
    n, total = len(x), 0
    for a, b in zip(x.T, x.T[lag:], strict=False):
        total += np.mean([a[j] * b[j] * a[k] * b[k] for j, k in permutations(range(n), 2)])
        total -= 2 * np.mean([a[j] * b[k] * a[m] * b[m] for j, k, m in permutations(range(n), 3)])
        total += np.mean([a[j] * b[k] * a[m] * b[r] for j, k, m, r in permutations(range(n), 4)])
    return total


def superdiagonal(x, y, lag):
    """Their eqs. (2.3) and (3.2)."""
    cross = np.diagonal(np.cov(x.T), lag) @ np.diagonal(np.cov(y.T), lag)
    estimate = diagonal_square(x, lag) + diagonal_square(y, lag) - 2 * cross

    def centred_products(v):
        v = v - v.mean(axis=0)
        return v[:, : v.shape[1] - lag] * v[:, lag:] - np.diagonal(np.cov(v.T), lag)

    a, b = centred_products(x), centred_products(y)
    variance = 4 / (len(a) * len(b)) * np.mean([(u @ v) ** 2 for u, v in product(a, b)])
    for own in (a, b):
        variance += 2 / perm(len(own), 2) * np.mean([(u @ v) ** 2 for u, v in permutations(own, 2)])
    return estimate, estimate / np.sqrt(variance)


def covariance_and_variance(x):
    """σ̂ and θ̂ of every pair, with the divisor n."""
    centred = x - x.mean(axis=0)
    products = centred[:, :, None] * centred[:, None, :]
    return products.mean(axis=0), products.var(axis=0)


def banding_risk(x, splits, most):
    distance = np.abs(np.subtract.outer(range(x.shape[1]), range(x.shape[1])))
    risks = [
        [
            np.linalg.norm(
                np.cov(x[fit].T, ddof=0) * (distance <= k) - np.cov(x[~fit].T, ddof=0), 1
            )
            for k in range(most + 1)
        ]
        for fit in splits
    ]
    return np.mean(risks, axis=0)


def residual(matrix, codes):
    """M, entry by entry, with a zero diagonal."""
    result = np.zeros_like(matrix)
    for i, k in permutations(range(len(matrix)), 2):
        rows, columns = codes == codes[i], codes == codes[k]
        a, b = rows.sum(), columns.sum()
        if codes[i] == codes[k]:
            own = matrix * np.outer(rows, rows) * (1 - np.eye(len(matrix)))
            value = own[i, k] - (own[i].sum() + own[k].sum()) / (a - 2) + own.sum() / perm(a - 1, 2)
            result[i, k] = value * np.sqrt((a - 1) / (a - 3))
        else:
            value = matrix[i, k] - matrix[i, columns].mean() - matrix[rows, k].mean()
            value += matrix[np.ix_(rows, columns)].mean()
            result[i, k] = value * np.sqrt(a * b / ((a - 1) * (b - 1)))
    return result


def rows_with_gram(matrix):
    """Complex rows whose (unconjugated) inner products are ``matrix``, definite or not."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.astype(complex))
