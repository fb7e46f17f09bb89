"""Randomly shifted lattice rules on the unit cube. The shifts' spread tells the rule's error."""

from functools import cache, lru_cache

import numpy as np

from pyomo_chance.arrays import Floats, Ints

SHIFTS = 8
AXES = 32
# By grade: a prime number of points, with only small factors in the number before it, and one
# of its primitive roots.
_PRIMES = ((17, 3), (73, 5), (257, 3), (1153, 5), (4801, 7), (18433, 5), (65537, 3))
SIZES = np.array([size for size, _ in _PRIMES])
FINEST = len(_PRIMES) - 1


def coordinates(grade: int, axis: int, shifts: Floats, crowded: bool) -> tuple[Floats, Floats]:
    """One axis of the rule under each row of shifts, side by side, and the points' weights.

    Both maps make an integrand periodic. Crowding the points towards the ends also makes it
    smooth there, which gains many digits on a few axes and loses on many.
    """
    size = SIZES[grade]
    u = (shifts[..., None] + np.arange(size) * _generator(grade)[axis] % size / size).reshape(
        len(shifts), -1
    )
    u -= u >= 1
    if crowded:
        return u * u * u * (10 + u * (6 * u - 15)), 30 * np.square(u * (1 - u))
    return np.abs(2 * u - 1), np.ones(1)


@lru_cache(maxsize=64)
def random_shifts(count: int, purpose: int) -> Floats:
    """For so many integrals, independent of each other and of those for another purpose."""
    return np.random.default_rng(purpose).random((count, SHIFTS, AXES))


@cache
def _generator(grade: int) -> Ints:
    """Nuyens and Cools' search, an axis at a time. In the order of a primitive root's powers,
    the errors of all candidates are one circular correlation."""
    size, root = _PRIMES[grade]
    powers = np.ones(1, dtype=np.intp)
    while len(powers) < size - 1:
        powers = np.append(powers, powers * pow(root, len(powers), size) % size)
    powers = powers[: (size - 1) // 2]  # the rest are their mirror images
    kernel = 2 * np.pi**2 * ((powers / size) * (powers / size - 1) + 1 / 6)
    spectrum, products, chosen = np.fft.rfft(kernel), 1 + kernel, [0]
    for axis in range(1, AXES):
        errors = np.fft.irfft(spectrum * np.fft.rfft(products).conj(), len(powers))
        errors[chosen[1 - len(powers) :]] = np.inf
        # Rounded, so that ties fall the same way on every machine.
        chosen.append(int(np.round(errors / np.abs(products).sum(), 12).argmin()))
        products = products * (1 + np.roll(kernel, -chosen[-1]) / (1 + axis) ** 1.5)
    return powers[chosen]
