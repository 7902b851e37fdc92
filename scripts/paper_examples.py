"""The data of the paper's five examples, and the figures that it reports."""

import itertools

import numpy as np

P1 = np.array([
    [0.12, 0, 0.6, 0.42, 0, 0, 0, 0],
    [0.28, 0, 0, 0.18, 0, 0, 0, 0],
    [0, 0.4, 0, 0, 0.4, 0.18, 0, 0],
    [0, 0, 0, 0, 0, 0.42, 0, 0.6],
    [0.18, 0, 0.4, 0.28, 0, 0, 0, 0],
    [0.42, 0, 0, 0.12, 0, 0, 0, 0],
    [0, 0.6, 0, 0, 0.6, 0.12, 0, 0],
    [0, 0, 0, 0, 0, 0.28, 1, 0.4],
])  # fmt: skip
P2 = np.array([
    [0.5672, 0.4328, 0.2881, 0, 0.1447, 0, 0.4328, 0],
    [0, 0, 0.1447, 0, 0.2881, 0, 0, 0],
    [0, 0, 0, 0, 0, 0, 0, 0.3776],
    [0, 0, 0, 0.4328, 0, 0, 0, 0.1896],
    [0.4328, 0.5672, 0.3376, 0, 0.1896, 0, 0.5672, 0],
    [0, 0, 0.1896, 0, 0.3776, 0, 0, 0],
    [0, 0, 0, 0, 0, 0.6657, 0, 0.2881],
    [0, 0, 0, 0.5672, 0, 0.3343, 0, 0.1447],
])  # fmt: skip
STATIONARY = np.array([0.1282, 0.2139, 0.0667, 0.1766, 0.1758, 0.0887, 0.1324, 0.0177])

# For PG, ADMM, Algorithm 1 with fixed λ, and with varied λ: nonzeros, KKT residual, objective, seconds.
REPORTED_LASSO = {
    1: [
        (75, 4.3e-3, 9.3e-7, 0.0053),
        (299, 9.1e-4, 1.4e-9, 0.0046),
        (15, 5.4e-2, 9.7e-4, 1.1),
        (33, 1.3e-3, 7.8e-7, 0.65),
    ],
    2: [
        (225, 5.2e-3, 2.7e-7, 0.0059),
        (600, 2.0e-6, 3.0e-15, 0.021),
        (33, 2.4e-2, 1.7e-3, 1.6),
        (52, 4.9e-4, 2.3e-7, 0.78),
    ],
    3: [
        (325, 6.2e-3, 2.1e-7, 0.0084),
        (900, 2.0e-6, 2.4e-15, 0.027),
        (47, 3.9e-3, 9.5e-4, 1.7),
        (90, 4.9e-4, 3.8e-8, 0.81),
    ],
    4: [
        (578, 5.8e-3, 8.5e-8, 0.018),
        (1200, 3.3e-7, 4.9e-17, 0.038),
        (61, 2.2e-3, 1.2e-3, 3.2),
        (123, 4.1e-4, 5.3e-8, 0.81),
    ],
    5: [
        (494, 1.0e-2, 3.5e-7, 0.014),
        (1500, 1.8e-6, 1.1e-15, 0.049),
        (81, 2.7e-2, 1.0e-3, 4.1),
        (143, 3.8e-4, 8.3e-8, 2.2),
    ],
}
REPORTED_NETWORKS = {
    "5.3": [
        (817, 6.3e-5, 1.2e-11, 0.005),
        (1024, 4.1e-8, 2.8e-18, 0.017),
        (10, 4.3e-2, 3.0e-3, 0.63),
        (17, 3.6e-5, 1.7e-9, 0.36),
    ],
    "5.4": [
        (1786, 4.9e-4, 1.8e-4, 0.013),
        (2048, 1.3e-8, 2.0e-4, 0.059),
        (8, 2.2e-2, 4.3e-4, 1.0),
        (17, 2.0e-2, 3.6e-4, 3.1),
    ],
}
# The same four methods: RSNR in dB, seconds.
REPORTED_UNMIXING = {
    40: [(47.9, 0.0038), (47.0, 0.015), (56.4, 0.98), (54.9, 3.2)],
    50: [(58.4, 0.0030), (58.1, 0.0087), (66.5, 0.91), (65.3, 4.0)],
    60: [(66.9, 0.0025), (63.9, 0.0047), (75.0, 1.1), (73.3, 3.2)],
}


def _sparse_abundances(random, count, share):
    abundances = np.zeros(count)
    support = random.choice(count, round(share * count), replace=False)
    abundances[support] = np.abs(random.normal(size=len(support)))
    return abundances / abundances.sum()


def lasso_problem(random, size):
    """Example 5.1: endmembers (n, m), the target and the true coefficients."""
    endmembers, truth = random.normal(size=(300 * size, 20 * size)), _sparse_abundances(random, 300 * size, 0.05)
    clean, noise = truth @ endmembers, random.normal(size=20 * size)
    return endmembers, clean + 0.001 * np.linalg.norm(clean) / np.linalg.norm(noise) * noise, truth


def unmixing_problem(random, snr_db):
    """Example 5.2"""
    endmembers, truth = random.normal(size=(440, 224)), _sparse_abundances(random, 440, 0.02)
    clean = truth @ endmembers
    return endmembers, clean + np.sqrt(np.mean(clean**2) / 10 ** (snr_db / 10)) * random.normal(size=224), truth


def network_problem(matrix):
    """Examples 5.3 and 5.4: every Boolean network's transition matrix as a row, and the target."""
    successors = np.array(list(itertools.product(*map(np.flatnonzero, matrix.T))))
    return np.eye(len(matrix))[successors].transpose(0, 2, 1).reshape(len(successors), -1), matrix.ravel()
