import tarfile

import pytest


@pytest.fixture(scope="session")
def files(public_data, tmp_path_factory):
    """The keys of [lightcurves] that name ZTF's bands, SALT3 and two templates."""
    folder, unpacked = public_data / "sncosmo", tmp_path_factory.mktemp("salt")
    with tarfile.open(folder / "models/salt3/salt3-f22.tar.gz") as archive:
        archive.extractall(unpacked, filter="data")
    return {
        "bands": {"g": f"{folder}/bandpasses/ztf/P48_g.dat", "r": f"{folder}/bandpasses/ztf/P48_R.dat"},
        "salt": f"{unpacked}/salt3-f22",
        "templates": [f"{folder}/models/sako/S11_SDSS-002*.SED"],
    }
