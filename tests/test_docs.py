"""Every example in docs/ runs, page by page, in a folder that holds only docs/*.csv.

- `<!-- file: NAME -->` before a fenced block writes the block to that file.
- `<!-- not run: REASON -->` before a block skips it.
- In an `sh` block each `qjax` line must succeed, or end in `# exits with N` and do so. `> FILE`
  keeps its output. Other lines are not run.
- The `python` blocks of a page share one namespace.
"""

import re
import shlex
import shutil
import textwrap
from collections.abc import Iterator
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from qjax.cli import main

DOCS = Path(__file__).parent.parent / "docs"
TUTORIAL, HIDDEN = DOCS / "tutorial.md", DOCS / "hidden.md"
FITTING = "api", "fit", "research", "results", "starts"  # the pages whose examples fit models
LONG = pytest.mark.slow, pytest.mark.smoke
MARK = r"<!-- *(?P<mark>file|not run): *(?P<detail>[^\n]*?) *-->"
BLOCK = re.compile(
    rf"^(?: *{MARK}\s*\n)? *(?P<fence>```+)(?P<language>\w*)[^\n]*\n(?P<text>.*?)^ *(?P=fence) *$",
    re.MULTILINE | re.DOTALL,
)


class Block(NamedTuple):
    line: int  # of the opening fence
    language: str
    text: str
    mark: str | None
    detail: str | None


def blocks(page: str) -> Iterator[Block]:
    assert not re.search(f"(?m)^ *{MARK}", BLOCK.sub("", page)), "a mark has no block after it"
    for found in BLOCK.finditer(page):
        line = page.count("\n", 0, found.start("text"))
        text = textwrap.dedent(found["text"])
        yield Block(line, found["language"], text, found["mark"], found["detail"])


def run_command(line: str, where: str) -> None:
    words = shlex.split(line, comments=True)[1:]
    stated = re.search(r"# exits with (\d+)", line)
    with ExitStack() as stack:
        if words[-2:-1] == [">"]:
            output = stack.enter_context(Path(words[-1]).open("w", encoding="utf-8"))
            stack.enter_context(redirect_stdout(output))
            del words[-2:]
        try:
            status = main(words)
        except SystemExit as leaving:  # argparse's way, for --help and for a wrong flag
            status = leaving.code
    assert status == (int(stated[1]) if stated else 0), f"{where}: {line}"


def run_page(page: Path) -> None:
    namespace = {"__name__": "__main__"}
    for block in blocks(page.read_text(encoding="utf-8")):
        if block.mark == "not run":
            assert block.detail, f"{page.name}:{block.line}: say why the block is not run"
        elif block.mark == "file":
            path = Path(block.detail)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(block.text, encoding="utf-8")
        elif block.language == "python":
            # The padding makes a traceback point at the page's own line.
            exec(compile("\n" * block.line + block.text, page, "exec"), namespace)
        elif block.language == "sh":
            for line in block.text.replace("\\\n", " ").splitlines():
                if line.split()[:1] == ["qjax"]:
                    run_command(line, f"{page.name}:{block.line}")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("docs").mkdir()
    for log in DOCS.glob("*.csv"):
        shutil.copy(log, "docs")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=LONG if page.stem in FITTING else ())
        for page in sorted({*DOCS.rglob("*.md")} - {TUTORIAL, HIDDEN})
    ],
)
def test_the_examples_run(page):
    run_page(page)


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
def test_the_tutorial_reaches_its_plan():
    run_page(TUTORIAL)
    found = pd.read_csv("out/helpline/summary.csv").set_index("parameter")
    for parameter, truth in {"service_rate": 0.25, "service_cv": 0.7, "patience_rate": 0.2}.items():
        assert abs(found.loc[parameter, "mean"] - truth) < 3 * found.loc[parameter, "sd"]
    assert pd.read_csv("out/plan.csv")["servers"].tolist() == [4, 6, 6, 5, 4, 4, 4, 3]
    level = pd.read_csv("out/growth.csv").set_index("measure").loc["service_level"]
    assert level["mean"] == pytest.approx(0.82, abs=0.02)


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
def test_the_second_tutorial_reaches_its_decision():
    run_page(HIDDEN)
    summary = pd.read_csv("out/pharmacy/summary.csv")
    for station, minutes in {"counter": 2.5, "dispensary": 9}.items():
        found = summary[summary["station"] == station].set_index("parameter")
        for parameter, truth in {"service_rate": 1 / minutes, "service_cv": 1}.items():
            assert found.loc[parameter, "q2.5"] < truth < found.loc[parameter, "q97.5"]
    assert "The bottleneck is counter" in Path("out/pharmacy/report.html").read_text("utf-8")
    rival = pd.read_csv("out/ranking.csv").iloc[1]
    assert Path(rival["fit"]).name == "three" and -rival["elpd_diff"] > 2 * rival["se_diff"]
    counter, dispensary = (
        pd.read_csv(f"out/hire-{station}.csv").set_index("measure").loc["overall_waiting_time"]
        for station in ("counter", "dispensary")
    )
    assert counter["q97.5"] < counter["fitted_q2.5"] < counter["fitted_q97.5"] < dispensary["q2.5"]


def test_each_kind_of_block(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "<!-- file: log.csv -->\n```csv\narrival,departure\n1,2\n```\n"
        "- In a list:\n\n  ```sh\n  pip install qjax\n  qjax init \\\n    log.csv > m.toml\n  ```\n"
        "```sh\nqjax init absent.csv  # exits with 2\n```\n"
        "<!-- not run: it fails -->\n\n```python\n1 / 0\n```\n"
        "```python\nname = 'ran'\n```\n```python\nopen(name, 'w').close()\n```\n"
    )
    run_page(page)
    assert "[routes]" in Path("m.toml").read_text()
    assert Path("ran").exists()


@pytest.mark.parametrize(
    "text",
    [
        "```sh\nqjax init absent.csv\n```\n",
        "```sh\nqjax init --no-such-flag\n```\n",
        "```python\nassert False\n```\n",
        "<!-- file: a.csv -->\nSome words.\n```csv\n```\n",
    ],
)
def test_a_broken_example_fails(tmp_path, text):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises(AssertionError):
        run_page(tmp_path / "page.md")
