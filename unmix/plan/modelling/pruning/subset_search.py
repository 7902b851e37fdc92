"""Finds the few library spectra whose mixtures explain a set of samples. Everything here is in units of noise.

A set of spectra is judged by how far the samples lie from its affine span. Unlike the constrained misfit, that
has a known distribution when only noise is left, and it can be had for every candidate at once.
"""

import math
from collections.abc import Sequence

import numpy as np

from unmix.arrays import solve

MOST_MEMBERS = 40
_SIGNIFICANCE = 3.5  # standard deviations; the best of hundreds of useless spectra reaches about three
_KEPT_EACH_ROUND = 0.6
_MOST_CANDIDATES = 600
_TRIALS = 6
_MOST_MOVES = 60


def most_used(library: np.ndarray, samples: np.ndarray, count: int) -> tuple[list[int], np.ndarray]:
    """Return at most `count` spectra that carry the abundance, and every spectrum's use in the first round."""
    members = np.arange(len(library))
    usage = first_usage = _usage(library, samples)
    while True:
        order = np.argsort(-usage, kind="stable")[: np.count_nonzero(usage)]
        if len(order) <= count:
            return members[order].tolist(), first_usage
        members = members[order[: max(int(_KEPT_EACH_ROUND * len(order)), count)]]
        usage = _usage(library[members], samples)


class SubsetSearch:
    """Searches for the subset of a library whose affine span lies nearest the samples."""

    def __init__(self, library: np.ndarray, samples: np.ndarray, counts: np.ndarray) -> None:
        """Each sample is the mean of `counts` pixels."""
        self._library, self._samples, self._pixels = library, len(samples), counts.sum()
        self._mean = counts @ samples / counts.sum()
        self._scatter = np.linalg.qr((samples - self._mean) * np.sqrt(counts)[:, None], mode="r")
        self._penalty = 0.0

    def search(
        self, start: list[int], candidates: np.ndarray, fixed: Sequence[int] = (), limit: float = math.inf
    ) -> list[int]:
        """Minimise the misfit by local moves, with a penalty for each member of what noise alone could gain.

        The search stops early if the subset grows beyond `limit` members.
        """
        members = [*fixed, *(spectrum for spectrum in start if spectrum not in fixed)]
        # What even this generous set leaves is noise, or else error of the model, which no spectrum should chase.
        level = self._misfit(members) / (self._samples * max(self._library.shape[1] - len(members) + 1, 1))
        margin = max(level, 0.5) * _SIGNIFICANCE * (math.sqrt(2 * self._samples) + _SIGNIFICANCE)
        self._penalty = max(level, 0.5) * self._samples + margin
        best = self._without_redundant(members, len(fixed))
        for _ in range(_MOST_MOVES):
            if len(best) > limit:
                break
            better = min(self._neighbours(best, candidates, len(fixed)), key=self._cost, default=best)
            if self._cost(better) >= self._cost(best) - 1e-6 * self._penalty:
                break
            best = better
        return best

    def _cost(self, members: list[int]) -> float:
        return self._misfit(members) + self._penalty * len(members)

    def _misfit(self, members: list[int]) -> float:
        data, axes, _ = self._geometry(members)
        return float(np.sum((data - data @ axes @ axes.T) ** 2))

    def nearest_to_span(self, members: list[int]) -> np.ndarray:
        """Return the spectra nearest the members' span, which could replace members."""
        axes, offsets = self._geometry(members)[1], self._library - self._library[members[0]]
        distances = np.einsum("nb,nb->n", offsets, offsets) - np.sum((offsets @ axes) ** 2, axis=1)
        return np.argsort(distances, kind="stable")[:_MOST_CANDIDATES]

    def _geometry(self, members: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a root of the samples' second moments about the first member, and Q and R of the other members."""
        anchor = self._library[members[0]]
        data = np.vstack([self._scatter, math.sqrt(self._pixels) * (self._mean - anchor)])
        return data, *np.linalg.qr((self._library[members[1:]] - anchor).T)

    def _without_redundant(self, members: list[int], fixed: int, protected: int = -1) -> list[int]:
        """Remove members, least useful first, while one gains less than its penalty. The first `fixed` stay."""
        members = list(members)
        while len(members) > max(fixed, 1):
            data, axes, triangle = self._geometry(members)
            # Each row is orthogonal to all members but one: the direction that the span loses with that member.
            duals = np.linalg.inv(triangle + 1e-9 * np.eye(len(triangle)))
            duals = np.vstack([duals.sum(axis=0), duals])
            losses = np.sum((data @ axes @ duals.T) ** 2, axis=0) / np.sum(duals**2, axis=1)
            losses[:fixed] = np.inf
            losses[np.equal(members, protected)] = np.inf
            if losses.min() >= self._penalty and len(members) <= MOST_MEMBERS + fixed:
                break
            del members[int(losses.argmin())]
        return members

    def _neighbours(self, members: list[int], candidates: np.ndarray, fixed: int) -> list[list[int]]:
        """Return the subsets one move away: a spectrum added for its gain or its nearness, or a member exchanged."""
        others = np.setdiff1d(candidates, members)
        gains, distances = self._gains_and_distances(members, others)
        shortlist = others[np.union1d(np.argsort(-gains)[:_TRIALS], np.argsort(distances)[:_TRIALS])]
        grown = [
            self._without_redundant([*members, int(spectrum)], fixed, protected=spectrum) for spectrum in shortlist
        ]
        rests = [
            members[:at] + members[at + 1 :] for at in range(fixed, len(members)) if len(members) > 1 and others.size
        ]
        swapped = [[*rest, int(others[self._gains_and_distances(rest, others)[0].argmax()])] for rest in rests]
        return grown + [self._without_redundant(swap, fixed) for swap in swapped]

    def _gains_and_distances(self, members: list[int], others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how much each other spectrum would lower the misfit, and its squared distance from the span."""
        data, axes, _ = self._geometry(members)
        offsets = self._library[others] - self._library[members[0]]
        offsets -= offsets @ axes @ axes.T
        distances = np.einsum("nb,nb->n", offsets, offsets) + 1e-9
        return np.sum((offsets @ data.T) ** 2, axis=1) / distances, distances


def _usage(library: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return the norm of each spectrum's abundances, which favours one strong somewhere over one faint everywhere."""
    return np.linalg.norm(solve(library, samples, solver="fcls").abundances, axis=0)
