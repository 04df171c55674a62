"""The examples in the README and the docs run, and the links between the pages hold."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot

import tpwd_jax as tpwd
from tpwd_jax.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "CHANGELOG.md"]


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_the_readme_example_prints_what_it_shows(capsys):
    exec(blocks("README.md", "python")[0], {})
    assert capsys.readouterr().out.split() == blocks("README.md", "text")[0].split()


@pytest.mark.slow
def test_the_readmes_step_lowers_a_threshold_that_is_too_high():
    exec(blocks("README.md", "python")[1], names := {})
    assert names["step"] == pytest.approx(-0.01, rel=0.01)


def write_the_files_that_the_pages_name():
    random = np.random.default_rng(0)
    panel = tpwd.simulate(24, 8, 3).to_frame()
    castle = {"state": panel.unit, "year": panel.time, "l_homicide": panel.y - panel.x}
    castle |= {"post": (panel.unit % 3 == 0) & (panel.time > 5), "popwt": panel.unit + 20}
    pd.DataFrame(castle).to_csv("castle.csv")
    keys = ["exporter", "importer", "year"]
    flows = pd.MultiIndex.from_product([range(20), range(20), range(5)], names=keys).to_frame()
    flows["dist"], flows["rta"] = random.lognormal(size=2000), random.integers(0, 2, 2000)
    flows["trade"] = random.poisson(20 * np.exp(flows.rta / 2) / flows.dist)
    flows.to_csv("years.csv", index=False)
    flows[flows.year == 0].to_csv("trade.csv", index=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tpwd_jax.errors.TPWDWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "(?:sh|python)")], ids=lambda page: page.name
)
def test_every_example_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_the_files_that_the_pages_name()
    for line in "".join(blocks(page, "sh")).splitlines():
        command, *arguments = shlex.split(line)
        done = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert (command, done.exit_code) == ("tpwd", 0), done.output
    exec("".join(blocks(page, "python")), {})
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
