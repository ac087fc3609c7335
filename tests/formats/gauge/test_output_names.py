"""An output has the format that its name suggests, or a warning says that it has not."""

import warnings

import numpy as np
import pytest

import petsc_overlap as po

UNIT = ["-gauge_type", "unit", "-lattice_dims", "2,2,2,2"]


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("links.npy", "npy"),
        ("links.LIME", "ildg"),
        ("b6.0.ildg.100", "ildg"),
        ("links.oqcd", "openqcd"),
        ("links.npy.nersc", "nersc"),
        ("b6.0_conf.100", "nersc"),
    ],
)
def test_the_suffix_chooses_the_gauge_format(tmp_path, name, format):
    gauge = po.generate_gauge(po.Lattice((2, 2, 2, 4)), "random")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        po.write_gauge(gauge, tmp_path / name)
    same, info = po.read_gauge(tmp_path / name)
    assert info.format == format and (same.links == gauge.links).all()


def test_the_command_writes_what_the_names_say(command):
    outputs = ["-gauge_output", "u.npy", "-matrix_output", "d.mtx", "-plot_file", "flow.svg"]
    run = command("gauge", *UNIT, *outputs, "-flow_time", 0.02)
    assert np.load("u.npy").shape == (2, 2, 2, 2, 4, 3, 3)
    assert "u.npy (npy" in run.out and "warning" not in run.err


@pytest.mark.parametrize(
    ("line", "written", "suggested"),
    [
        ("gauge -gauge_output u.h5", "NERSC", "HDF5"),
        ("gauge -gauge_output u.npy.gz", "NumPy", "a compressed file"),
        ("gauge -gauge_output u.npy -gauge_output_format openqcd", "openQCD", "NumPy"),
        ("gauge -matrix_output d.mat", "Matrix Market", "MATLAB"),
        ("gauge -report_file r.csv", "JSON", "CSV"),
        ("solve -lattice_bc antiperiodic -solution_file x.txt", "NumPy", "text"),
        ("solve -lattice_bc antiperiodic -sign_deflate 2 -sign_modes_file q.npy", "HDF5", "NumPy"),
    ],
)
def test_a_misleading_name_gets_a_warning(command, line, written, suggested):
    said = command(*line.split(), *UNIT).err
    assert said.count(f"in the format {written}, although its name suggests {suggested}") == 1
