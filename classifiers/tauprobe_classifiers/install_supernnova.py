"""Installs what the `supernnova` plugin needs: `python -m tauprobe_classifiers.install_supernnova`.

An extra cannot do this, since SuperNNova and Fink must be installed without their own pins, which conflict
with tauprobe's. Any arguments are passed on to pip.
"""

import subprocess
import sys

LIBRARIES = "torch==2.13.0 pandas==2.3.3 scikit-learn h5py natsort colorama tabulate tqdm astropy seaborn pyyaml click"
WITHOUT_PINS = "supernnova==3.0.51 fink-science==7.4.0"


def main(arguments: list[str]) -> int:
    pip = [sys.executable, "-m", "pip", "install", *arguments]
    status = subprocess.call([*pip, *LIBRARIES.split()])
    return status or subprocess.call([*pip, "--no-deps", *WITHOUT_PINS.split()])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
