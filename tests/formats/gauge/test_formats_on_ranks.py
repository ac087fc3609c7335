"""Real MPI runs: the same links, refusals and written bytes on any grid of ranks."""

import gzip
import re

import formats_on_ranks
import numpy as np
import pytest
import specimens

from petsc_overlap.formats.gauge.files import WRITE_FORMATS, read_gauge, write_gauge

GRIDS = {
    2: [[2, 1, 1, 1], [1, 2, 1, 1], [1, 1, 2, 1], [1, 1, 1, 2]],
    3: [[1, 1, 3, 1]],
    4: [[2, 2, 1, 1], [4, 1, 1, 1]],
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    links, hops = specimens.random_links(), specimens.random_links(specimens.MATRIX_DIMS)
    signed, signed_hops, with_nan, stretched = links.copy(), hops.copy(), links.copy(), links.copy()
    signed[-1, :, :, :, 3] *= -1
    signed_hops[-1, :, :, :, 3] *= -1
    with_nan[-1, -1, -1, -1] = np.nan
    stretched[-1, -1, -1, -1] *= 2
    matrix = specimens.hopping_matrix(signed_hops)
    files = {f"good-{name}": build(links) for name, (build, *_) in specimens.BINARY.items()}
    files |= {
        "links.npy": specimens.npy(links),
        "hops.npy": specimens.npy(hops),
        "spinor.npy": specimens.npy(np.asfortranarray(links[..., 0])),
        "good-signed": specimens.scidac(signed),
        "good-gzipped": gzip.compress(files["good-openqcd"], 1),
        "good-bridge": specimens.bridge(links),
        "matrix-text": specimens.matrix_market(matrix),
        "matrix-mat": specimens.mat(A=matrix),
        "bad-cut": files["good-ildg"][:-5000],
        "bad-checksum": files["good-milc"][:-4] + bytes(4),
        "bad-nan": specimens.npy(with_nan),
        "bad-link": specimens.npy(stretched),
        "bad-site-list": specimens.milc(links, site_list=np.maximum(specimens.SHUFFLED, 1)),
    }
    matrix.data[-1] *= -1
    files["bad-matrix"] = specimens.mat(A=matrix)
    folder = tmp_path_factory.mktemp("inputs")
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder


def without_date(path):
    return re.sub(rb"<date>[^<]*", b"", path.read_bytes())


@pytest.mark.parametrize("count", GRIDS)
def test_ranks_agree(ranks, inputs, tmp_path, count):
    ranks(count, formats_on_ranks.main, inputs, tmp_path, GRIDS[count])
    assert len(list(tmp_path.iterdir())) == 5 * len(GRIDS[count])
    gauge, _ = read_gauge(inputs / "good-milc")
    for format in WRITE_FORMATS:
        write_gauge(gauge, tmp_path / "serial", format)
        versions = {without_date(path) for path in tmp_path.glob(f"{format}.*")}
        assert versions == {without_date(tmp_path / "serial")}
    for path in tmp_path.glob("spinor.*"):
        assert np.array_equal(np.load(path), np.load(inputs / "spinor.npy"))
