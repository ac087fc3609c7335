import subprocess

from launch import ENVIRONMENT, ROOT


def run(env, **variables):
    variables = {**ENVIRONMENT, "PETSC_OVERLAP_ENV": str(env), **variables}
    return subprocess.run([ROOT / "run", "true"], env=variables, capture_output=True, text=True)


def test_someone_elses_environment_is_left_alone(tmp_path):
    (tmp_path / "mine/bin").mkdir(parents=True)
    (tmp_path / "mine/pyvenv.cfg").touch()
    done = run(tmp_path / "mine")
    assert done.returncode == 2
    assert "was not made by ./run" in done.stderr
    assert sorted(path.name for path in (tmp_path / "mine").iterdir()) == ["bin", "pyvenv.cfg"]


def test_an_unknown_source_of_petsc_is_refused(tmp_path):
    done = run(tmp_path / "new", PETSC_OVERLAP_PETSC="spack")
    assert done.returncode == 2
    assert "existing, debian, conda or pypi" in done.stderr
