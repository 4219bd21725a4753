"""Runs the commands in this process."""

import json

from click.testing import CliRunner

from spice_pyomo.cli import commands


def run(line, *more, status=0):
    result = CliRunner().invoke(commands, [*line.split(), *map(str, more)], catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def document(line, *more):
    return json.loads(run(line, *more, "--json").stdout)
