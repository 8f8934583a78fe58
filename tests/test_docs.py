"""The manual's code runs, its links lead somewhere, and it names everything that is public."""

import re
from pathlib import Path

import pytest

import pec_denoiser
from pec_denoiser.options import Options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.filterwarnings("ignore::pec_denoiser.errors.MitigationWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python notest")], ids=lambda p: p.name
)
def test_code_that_cannot_run_here_imports_real_names(page):
    for block in blocks(page, "python notest"):
        compile(block, page.name, "exec")
        for names in re.findall(r"^from pec_denoiser import (.*)", block, re.M):
            assert set(names.split(", ")) <= {*pec_denoiser.__all__, "analysis"}


@pages
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", page.read_text("utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_public_name_and_option_is_documented():
    reference = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "job-files.md")
    )
    for name in pec_denoiser.__all__:
        assert getattr(pec_denoiser, name).__doc__
    for name in (*pec_denoiser.__all__, *Options.model_fields):
        assert re.search(rf"`{name}[`(]", reference), name
