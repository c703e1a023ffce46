"""The docs' links lead somewhere, and the commands that a newcomer starts with run as written."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
SOURCE_FOLDERS = ["bench", "crates", "experiments", "python", "scripts", "tests", "tools"]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Each relative link, as the file that it leads to and an anchor that may be empty."""
    for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in link:
            path, _, anchor = link.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def broken_links(page):
    return [
        f"{target}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


def sources():
    for folder in SOURCE_FOLDERS:
        for path in (ROOT / folder).rglob("*"):
            if path.suffix in {".rs", ".py", ".toml"} or (folder == "scripts" and path.is_file()):
                yield path.read_text(errors="replace")


def test_every_link_and_anchor_resolves():
    assert {page: broken for page in PAGES if (broken := broken_links(page))} == {}


def test_a_missing_page_or_anchor_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# An `ε`, too\n[a](#an-ε-too) [b](page.md#other) [c](gone.md)\n")
    assert [Path(link).name for link in broken_links(page)] == ["page.md#other", "gone.md#"]


def test_the_readme_leads_to_every_page():
    readme = ROOT / "README.md"
    assert set(PAGES) - {readme} <= {target for target, _ in links(readme)}


def test_every_page_that_the_code_names_exists():
    named = {page for text in sources() for page in re.findall(r"\bdocs/[\w/-]+\.md", text)}
    assert named and [page for page in named if not (ROOT / page).exists()] == []


def test_every_path_that_the_docs_name_exists():
    pattern = rf"`((?:{'|'.join(SOURCE_FOLDERS)})/[\w./-]*)`"
    named = {path for page in PAGES for path in re.findall(pattern, page.read_text())}
    assert named and [path for path in named if not (ROOT / path).exists()] == []


def test_every_test_that_guards_a_trap_exists():
    functions = {name for text in sources() for name in re.findall(r"\b(?:fn|def) (\w+)", text)}
    rows = re.findall(r"^\|.*\|(.*)\|$", prose(ROOT / "docs/security/traps.md"), re.MULTILINE)
    named = re.findall(r"`(\w+)(…?)`", " ".join(rows))
    missing = [
        name
        for name, shortened in named
        if not any(found.startswith(name) if shortened else found == name for found in functions)
    ]
    assert named and missing == []


@pytest.fixture
def shell(tmp_path):
    programs = Path(os.environ["VEILDRAW_BINARY"]).resolve().parent

    def run(script):
        done = subprocess.run(
            ["bash", "-euo", "pipefail", "-c", script],
            cwd=tmp_path,
            env={"PATH": f"{programs}:{os.environ['PATH']}", "HOME": str(tmp_path)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stdout
        return done.stdout

    return run


def test_the_guide_to_persons_runs(shell, tmp_path):
    output = shell("\n".join(blocks("docs/guides/persons.md", "sh")))
    assert "chosen privately" in output and "Persons deleted: 1." in output
    budget = json.loads(shell("veildraw budget clinic --key persons.key --json"))
    assert budget["unit"] == "person" and len(budget["jobs"]) == 2


def words(line):
    """Numbers and bars differ from run to run, and with them the spacing."""
    return re.findall(r"[A-Za-z]{2,}", line)


def test_the_tutorial_runs_and_prints_what_it_shows(shell, tmp_path):
    output = shell("\n".join(blocks("docs/tutorial.md", "sh")))
    printed = map(words, output.splitlines())
    for line in "".join(blocks("docs/tutorial.md", "text")).splitlines():
        # Searching uses up the lines that it passes, so this checks their order too.
        assert not words(line) or words(line) in printed, f"{line!r} is not in:\n{output}"
    assert "Exit code 3" in output

    report = json.loads((tmp_path / "model/report.json").read_text())
    assert report["test_accuracy"] > 0.8 and report["records"] == 30_000
    budget = json.loads(shell("veildraw budget vault --key tutorial.key --json"))
    assert budget["spent"]["epsilon"] == pytest.approx(0.4 + report["epsilon"])

    # This guide goes on in the tutorial's directory.
    guide = blocks("docs/guides/epsilon-and-bounds.md", "sh")
    shell("\n".join(["export VEILDRAW_KEY=tutorial.key", *guide]))
