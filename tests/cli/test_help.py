"""The help of each command."""

import pytest

from petsc_overlap.cli.commands import COMMANDS, load_command
from petsc_overlap.cli.help import WIDTH, help_text


@pytest.mark.parametrize("name", COMMANDS)
def test_each_option_stands_under_one_topic_in_whole_sentences(name):
    command = load_command(name)
    lines = help_text(command).splitlines()
    options = (*command.options, *command.prefixed)
    listed = [line.split()[0][1:] for line in lines if line.startswith("  -")]
    assert sorted(listed) == sorted(["options_file", *(option.name for option in options)])
    assert all(option.help.endswith(".") for option in options)
    assert not [line for line in lines if len(line) > WIDTH and not line.startswith("  -")]
