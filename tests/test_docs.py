"""The manual's examples, and its links. A page's blocks run in order, in a folder of their own.

```python    is run
```sh run    each line is run, and must succeed
```sh long   takes minutes, so its options are checked here, and `test_long_examples.py` runs it
```sh        runs a benchmark in `tools`, whose arguments `tools/test_scripts.py` checks
```yaml      must be valid; if its first line is `# NAME.yaml`, it is saved for the blocks below
"""

import inspect
import re
import shutil
import textwrap
from pathlib import Path

import pytest
from typer.main import get_command

import codesign
from codesign.cli.app import app
from codesign.design.document import parse_document
from codesign.design.selection import Selection
from tests.manual import BLOCK, PAGES, our_arguments, shell_lines, text_of
from tests.support import LOGS, REFERENCE_MODEL, ROOT, command

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


#: The files that the examples take to be the reader's own.
FILES = {
    "step.csv": LOGS / "step_same_stamp.csv",
    "pid.csv": LOGS / "under_pi.csv",
    "load.csv": LOGS / "load.csv",
    "train.csv": LOGS / "set_wait_read_white.csv",
    "test.csv": LOGS / "set_wait_read.csv",
    "scope.csv": LOGS / "noisy.csv",
    "sweep.csv": LOGS / "response_db.csv",
    "noise.csv": LOGS / "noise_spectrum.csv",
    "runs.mat": LOGS / "two_sets.mat",
    "models/double-scroll.model.yaml": REFERENCE_MODEL,
}
#: The warnings that the manual leads a reader to expect, and that of the files' bare time columns.
EXPECTED = re.compile(
    "only one step|read as a step|out of what was recorded|take hold of the twin|'time' has no unit"
    "|what 'new' guessed|guard tripped .* and the actuators rested|lost on a plant that fits"
    "|its expected errors on .* are unknown|is kept as|task steps, the actuator Q is at its limit"
)
#: The pages whose examples every run of the tests follows.
QUICK = "README.md", "design-files.md", "commands.md", "c.md", "myhdl.md", "tune.md", "architecture.md"


def check_options(arguments):
    chosen = get_command(app)
    while hasattr(chosen, "commands"):
        chosen, arguments = chosen.commands[arguments[0]], arguments[1:]
    if "--help" not in arguments:
        chosen.make_context("example", arguments)


def follow_shell(block, *, run):
    for words in shell_lines(block):
        assert all((ROOT / word).exists() for word in words if word.startswith("tools/")), words
        arguments = our_arguments(words)
        if run:
            for name in FILES.keys() & arguments:
                Path(name).parent.mkdir(exist_ok=True)
                shutil.copy(FILES[name], name)
            outcome = command(*arguments)
            warnings = [line for line in outcome.err.splitlines() if "warning:" in line]
            assert outcome.status == 0, (words, outcome.err)
            assert [line for line in warnings if not EXPECTED.search(line)] == [], words
        elif arguments:
            check_options(arguments)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in QUICK else [pytest.mark.slow])
        for page in PAGES
    ],
)
def test_the_examples_work(page, tmp_path, monkeypatch, request, need):
    if "codesign verify" in text_of(page):
        request.getfixturevalue("simulators")
    if "--port sim" in text_of(page):
        need("g++", "apt install g++")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("codesign.report.page.png", lambda figure: b"")  # Drawing is slow, and tested apart.
    variables = {}
    for number, (_, kind, indented) in enumerate(BLOCK.findall(text_of(page))):
        block = textwrap.dedent(indented)
        if kind == "python":
            script = tmp_path / f"example_{number}.py"  # MyHDL reads the source of its processes.
            script.write_text(block, encoding="utf-8")
            exec(compile(block, script, "exec"), variables)
        elif kind == "sh":
            assert all(words[1].startswith("tools/benchmark_") for words in shell_lines(block)), block
        elif kind in ("sh long", "sh run"):
            follow_shell(block, run=kind == "sh run")
        elif kind == "yaml":
            assert parse_document(block, page.name).content
            if name := re.match(r"# (\S+\.yaml)\n", block):
                Path(name[1]).write_text(block, encoding="utf-8")


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", text_of(page)))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", text_of(page)))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_every_command_is_listed_and_every_option_of_those_that_the_page_describes():
    text = text_of("commands.md")
    for name, chosen in get_command(app).commands.items():
        assert f"`{name}`" in text
        options = [option for parameter in chosen.params for option in parameter.opts if option[0] == "-"]
        assert f"## {name}" not in text or [option for option in options if f"`{option}" not in text] == []


def test_the_api_page_has_every_public_name_with_its_parameters():
    text = text_of("api.md")
    for name in codesign.__all__:
        value = getattr(codesign, name)
        if inspect.isclass(value):
            assert f"`{name}`" in text
        else:
            listed = re.search(rf"\| `{name}\((.*?)\)` \|", text)[1]
            assert re.findall(r"(?:^|, )(\w+)", listed) == list(inspect.signature(value).parameters)


def test_every_key_of_the_selection_is_described():
    assert [key for key in Selection.model_fields if f"`{key}`" not in text_of("design-files.md")] == []
