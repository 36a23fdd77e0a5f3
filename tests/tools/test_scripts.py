"""Every script in tools/ imports, and takes the arguments that the manual gives it."""

import argparse
import importlib
import re
import shlex

import pytest

from tests.manual import PAGES
from tests.support import ROOT

MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES)
#: `run.py` has no parser of its own. `test_docs.py` checks what it passes on.
EXAMPLES = sorted(set(re.findall(r"tools/(?!run\.py)(\w+)\.py *([^`#\n]*)", MANUAL)))


class Parsed(Exception):
    pass


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    return importlib.import_module


def test_every_script_imports(script):
    for path in ROOT.glob("tools/*.py"):
        script(path.stem)


@pytest.mark.parametrize(("name", "arguments"), EXAMPLES)
def test_a_script_takes_the_manuals_arguments(script, monkeypatch, name, arguments):
    main, parse = script(name).main, argparse.ArgumentParser.parse_args

    def parse_and_stop(parser):
        raise Parsed(parse(parser, shlex.split(arguments)))

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
    with pytest.raises(Parsed):
        main()


@pytest.mark.parametrize(
    ("line", "extras"),
    [
        ("simulate --programmable", ""),
        ("board watch --port sim", "all"),
        ("estimate", "all"),
        ("bitstream --board ulx3s --build", "all"),
    ],
)
def test_run_installs_the_extras_that_a_command_needs(script, monkeypatch, line, extras):
    run, installed = script("run"), []
    monkeypatch.setattr(run, "prepare", installed.append)
    monkeypatch.setattr(run.subprocess, "call", lambda command: 0)
    assert (run.main(line.split()), installed) == (0, [extras])
