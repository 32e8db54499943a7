"""What one would write with no tauprobe: S̄ and its derivatives for the paper's examples, in plain numpy.

    python benchmarks/bare.py STUDY.toml QUERIES

It draws the study's own objects and flips the mock's own coins, so its numbers can be compared with a run's.
"""

import hashlib
import json
import sys
import tomllib
from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri


def mock(m, true_type, efficiency=0.95, false_positive=0.05):
    first, last = np.frombuffer(hashlib.blake2b(b"0", digest_size=16).digest(), "<u8")
    state = np.full(len(m), first)
    for word in (m.view(np.uint64), true_type.astype(float).view(np.uint64), None):
        if word is None:
            state += last
        else:
            state ^= word
        state ^= state >> 30
        state *= 0xBF58476D1CE4E5B9
        state ^= state >> 27
        state *= 0x94D049BB133111EB
        state ^= state >> 31
    return (state >> 11) * 2.0**-53 < np.where(true_type == 0, efficiency, false_positive)


def main():
    study, n = tomllib.loads(Path(sys.argv[1]).read_text()), int(sys.argv[2])
    model = study["model"]
    fraction, peak, sigma = np.array([[p["fraction"], p["M"], p["sigma"]] for p in model["populations"]]).T
    mean = model["mu"] + peak
    depth = ndtr((model["m_lim"] - mean) / sigma)
    detected = fraction @ depth

    uniform = np.random.default_rng(np.random.SeedSequence(study["seed"], spawn_key=(0,))).random((n, 2))
    true_type = (uniform[:, 0] >= fraction[0] * depth[0] / detected).astype(np.intp)
    z = ndtri(uniform[:, 1] * depth[true_type])
    m = mean[true_type] + sigma[true_type] * z
    passed = mock(m, true_type, **study["classifiers"][0]["options"])

    z, true_type = z[passed], true_type[passed]
    width = sigma[true_type]
    sums = {"sbar": len(z), "mu": np.sum(z / width), "mu mu": np.sum((z**2 - 1) / width**2)}
    if len(fraction) == 2:
        by_p0 = (np.array([1, -1]) / fraction)[true_type]
        sums |= {"p0": by_p0.sum(), "mu p0": np.sum(by_p0 * z / width)}
    print(json.dumps({name: float(total * detected / n) for name, total in sums.items()}))


if __name__ == "__main__":
    main()
