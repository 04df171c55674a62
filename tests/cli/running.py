"""The command, run in this process or in one of its own."""

import json
import os
import subprocess
import sys

from click.testing import CliRunner

from tests.report.fits import FORMULA, frame
from tpwd_jax.cli import main

SETTINGS = ("--tuning", "paper", "--n-groups", "3")


def run(*arguments, code=0, **runner):
    outcome = CliRunner(**runner).invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == code, outcome.output
    return outcome


def model(folder, formula=FORMULA, **csv):
    """The arguments for the shared panel, written to a file in `folder`."""
    frame().to_csv(folder / "panel.csv", index=False, **csv)
    return folder / "panel.csv", formula, "--unit", "unit", "--time", "time"


def strict_json(text):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads(text, parse_constant=refuse)


def spawn(*arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    return subprocess.Popen(
        [sys.executable, *arguments],
        env=inherited | {"TPWD_CACHE_DIR": "off"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
