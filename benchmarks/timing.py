"""Times as ratios within one run, and peak memory. Import this before NumPy, for one core."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"  # NumPy reads these when it is imported.

import timeit
import tracemalloc

import numpy as np

RNG = np.random.default_rng(1)


def floor():
    """The unit of time: 500,000 square roots, sines, cosines and exponentials."""
    x = np.sqrt(RNG.random(500_000))
    np.sin(x), np.cos(x), np.exp(x)


def seconds(work, repeat=5):
    return min(timeit.repeat(work, number=1, repeat=repeat))


def ratio(work, unit, repeat):
    """The best time of `work` over the best of `unit`, taken in turns so both see the same load."""
    times = np.array(
        [[seconds(work, 1), seconds(unit, 3 if unit is floor else 1)] for _ in range(repeat)]
    )
    return times[:, 0].min() / times[:, 1].min()


def peak_mb(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.0f}"


def floors_row(name, work, repeats=2):
    """A row of the table: the work's name, its time in floors, and its peak memory."""
    floors = ratio(work, floor, repeats)
    return [name, f"{floors:.{2 if floors < 10 else 0}f} floors", peak_mb(work)]
