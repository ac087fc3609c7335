"""The steps are tuned from any start, within bounds, and a resumed chain keeps them."""

import numpy as np
import pytest

import petsc_overlap as po

TINY = "hmc", "-lattice_dims", "2,2,2,2", "-gauge_sweeps", 3, "-hmc_folder", "run"
TUNED = "-hmc_thermalisation", 6, "-hmc_acceptance", 0.99


@pytest.fixture
def steps(command):
    """The steps of a tuned chain of eight trajectories in the folder `run`."""
    found = command(*TINY, *TUNED, "-hmc_steps", 2, "-hmc_trajectories", 8).report["steps"]
    assert found[-1] > 5
    return found[-1]


@pytest.mark.parametrize("words", [(), TUNED[:2], ("-hmc_steps", 2), TUNED])
def test_a_resumed_chain_keeps_what_is_left_out(command, steps, words):
    done = command(*TINY, *words)
    assert done.report["steps"][6:] == [steps] * 4 and "warning" not in done.err
    assert done.report["hmc_thermalisation"] == 6 and f"Omelyan in {steps} step" in done.out


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        (("-hmc_thermalisation", 2), "cannot end before trajectory 6"),
        (("-hmc_thermalisation", 0), "cannot end before trajectory 6"),
        ((*TUNED, "-hmc_steps", 4), "the 4 steps have no effect"),
    ],
)
def test_what_cannot_change_is_named(command, steps, words, warning):
    done = command(*TINY, *words)
    assert done.report["steps"][-1] == steps and done.report["hmc_thermalisation"] == 6
    assert warning in done.err


def test_other_steps_replace_the_tuned_ones(command, steps):
    done = command(*TINY, "-hmc_steps", 4)
    assert done.report["steps"][8:] == [4, 4] and "Omelyan in 4 step" in done.out
    assert f"4 steps take the place of the {steps} tuned ones" in done.err


def test_a_longer_trajectory_keeps_the_tuned_step_size(command, steps):
    assert abs(command(*TINY, "-hmc_length", 2.1).report["steps"][-1] - 3 * steps) <= 3


def test_a_cold_start_does_not_stick(command):
    line = "hmc", "-lattice_dims", "2,2,4,4", "-gauge_type", "unit", "-gauge_beta", 5.5
    line += "-hmc_integrator", "leapfrog", "-hmc_trajectories"
    tuned = command(*line, 24).report
    assert tuned["plaquette"][-1] < 0.65 and tuned["hmc_thermalisation"] == 20
    stuck = command(*line, 10, "-hmc_steps", 4)
    assert stuck.report["steps"] == [4] * 10 and set(stuck.report["plaquette"]) == {1}
    assert "10 trajectories in a row were rejected" in stuck.err


def test_jumps_of_the_action_do_not_drive_the_steps_up_for_ever():
    class Jumping(po.Action):
        """Each trajectory changes it by the same amount, as crossings do whatever the step."""

        def refresh(self, gauge, noise):
            self.values = iter([0.0, -30.0])

        def value(self, gauge):
            return next(self.values), 0.0

        def force(self, gauge):
            return np.zeros_like(gauge.links)

    gauge = po.GaugeField(po.Lattice((2, 2, 2, 2)))
    chain = po.HMC(gauge, po.Leapfrog(Jumping(), 2), thermalisation=9, acceptance=0.8)
    with pytest.warns(UserWarning, match="the tuning stops at 20 steps"):
        assert max(trajectory.steps for trajectory in chain.run(10)) == 20
