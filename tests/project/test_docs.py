"""Every Python block of the README and the manual runs, and every link and path resolves."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_named_files_exist(page):
    folders = ("hopss_model", "tests", "benchmarks", "examples", "verification")
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.*")]
    named = re.findall(r"`([\w/]+\.(?:py|c|h))`", page.read_text())
    assert [name for name in named if not any(f.endswith(f"/{name}") for f in files)] == []


def test_the_size_of_the_trusted_code_is_stated_to_a_twentieth():
    row = r"^\| `(\w+)/` \|.*\| ([\d,]+) \|$"
    stated = dict(re.findall(row, (ROOT / "docs/proof.md").read_text(), re.MULTILINE))
    package = ROOT / "hopss_model"
    folders = {path.parent.name for path in package.glob("*/__init__.py")}
    assert set(stated) == folders - {"search", "theory"}
    for folder, lines in stated.items():
        sources = [p for p in (package / folder).rglob("*") if p.suffix in (".py", ".c", ".h")]
        counted = sum(len(path.read_text().splitlines()) for path in sources)
        assert int(lines.replace(",", "")) == pytest.approx(counted, rel=0.05), folder
