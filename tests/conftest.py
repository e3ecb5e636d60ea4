import itertools
import tarfile
from pathlib import Path

import pytest
from support.paths import SHARED_DATA


@pytest.fixture
def real_ms(tmp_path):
    """Unpack one of the real MeasurementSets, with any sky model beside it. Returns its path."""
    copies = itertools.count()

    def unpack(archive):
        path = SHARED_DATA / "ms" / f"{archive}.tgz"
        if not path.exists():
            pytest.skip(f"the real data set {archive} is not in ../shared/data")
        folder = tmp_path / f"real{next(copies)}"
        with tarfile.open(path) as packed:
            packed.extractall(folder, filter="data")
        return next(entry for entry in Path(folder).iterdir() if entry.is_dir())

    return unpack
