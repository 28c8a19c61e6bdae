"""A night's light curves: a transit's depth beside a neighbour, and the growth of the cost."""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from rca_photutils import measure_stars
from rca_photutils._simulation.night import write_night

DEPTH = 0.01


def run(frames: int, seed: int, side: int, stars: int) -> float:
    """Print what comes back from one night, and return the processor's seconds for each frame."""
    with tempfile.TemporaryDirectory() as folder:
        night = write_night(Path(folder), frames, depth=DEPTH, side=side, stars=stars, seed=seed)
        start = time.process_time()
        result = measure_stars(night.paths, joint=True, progress_bar=False)
        seconds = (time.process_time() - start) / frames
    table = result.table
    print(f"{frames} frames, {len(table)} rows for {len(night.flux)} stars")
    for name, (x, y) in zip(("target", "neighbour"), night.xy, strict=False):
        star = table["id"][np.hypot(table["x"] - x, table["y"] - y).argmin()]
        curve = result.epochs[result.epochs["id"] == star]
        during = curve["flux"][night.in_transit].data
        outside = curve["flux"][~night.in_transit].data
        level = outside.mean()
        error = np.hypot(*(part.std(ddof=1) / np.sqrt(len(part)) for part in (during, outside)))
        stated = np.median(curve["flux_err"]) / level
        print(
            f"  {name}: depth {1 - during.mean() / level:.3%} +- {error / level:.3%}, scatter "
            f"{outside.std(ddof=1) / level:.3%}, flux_err {stated:.3%}"
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(f"  {seconds:.2f} s a frame, peak memory {peak:.0f} MB", flush=True)
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", nargs="*", type=int, default=[36, 150])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--side", type=int, default=570, help="in pixels")
    parser.add_argument("--stars", type=int, default=300)
    arguments = parser.parse_args()
    costs = [
        run(frames, arguments.seed, arguments.side, arguments.stars) for frames in arguments.frames
    ]
    print(f"A frame of the last night costs {costs[-1] / costs[0]:.2f} times one of the first.")
