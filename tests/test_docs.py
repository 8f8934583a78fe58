"""The manual's code runs, its links lead somewhere, and it names everything that is public."""

import inspect
import math
import re
from pathlib import Path

import pytest

import pec_denoiser
from docs.tools import reference
from pec_denoiser import analysis
from pec_denoiser.options import Options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
TUTORIAL = ROOT / "docs" / "tutorial.md"
NUMBER = r"-?\d(?:[\d,]*\d)?(?:\.\d+)?(?:e-?\d+)?"
#: Members without an underscore that are for the package's own use, and not in the reference.
INTERNAL = {
    "Calibration": "age_text rates posterior responses cautions to_json from_json",
    "Denoiser": "corrects_readout objective regressed discarded_weight serving serves parts "
    "fitted_parts measured_in gammas description segments_for table",
    "ErrorBudget": "reshaped",
    "Plan": "as_printed workload packing",
    "Result": "correlations",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.filterwarnings("ignore::pec_denoiser.errors.MitigationWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p != TUTORIAL], ids=lambda p: p.name
)
def test_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert capsys.readouterr().out.strip()


def layout(line):
    """A line without its numbers, and without the widths that follow from them."""
    return re.sub(r"--+", "--", re.sub(NUMBER, "#", line)).split()


def differs(printed, shown):
    """Whether a line differs by more than another platform's fit and shots can explain."""
    if layout(printed) != layout(shown) or shown.startswith("ideal"):
        return printed != shown
    # The digits in a label such as Z0 are no quantity.
    if re.findall(r"[XYZ]\d+", printed) != re.findall(r"[XYZ]\d+", shown):
        return True
    new, old = (
        [[float(n.replace(",", "") or 0) for n in pair] for pair in pairs]
        for pairs in (re.findall(rf"({NUMBER})(?: ± ({NUMBER}))?", t) for t in (printed, shown))
    )
    largest = max((error for _, error in old), default=0)
    for (value, error), (expected, stated) in zip(new, old, strict=True):
        # Two independent runs agree within 4 standard errors of their difference. A figure without
        # an error comes from a fit, and may move by a quarter or by the row's standard error.
        allowed = 4 * math.hypot(error, stated) if stated else max(abs(expected) / 4, largest)
        if abs(value - expected) > allowed or abs(error - stated) > stated / 4:
            return True
    return False


@pytest.mark.filterwarnings("error::pec_denoiser.errors.MitigationWarning")
def test_the_tutorial_shows_what_it_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in zip(blocks(TUTORIAL, "python"), blocks(TUTORIAL, "text"), strict=True):
        exec(compile(code, TUTORIAL.name, "exec"), names)
        printed = capsys.readouterr().out
        lines = zip(printed.splitlines(), shown.splitlines(), strict=True)
        assert not [pair for pair in lines if differs(*pair)], printed


@pytest.mark.parametrize(
    ("printed", "refused"),
    [
        ("Z0   0.461 ± 0.0052  0.0009  1.25", False),
        ("Z0  0.4900 ± 0.0050  0.0004  1.20", True),
        ("Z0  0.4500 ± 0.0080  0.0004  1.20", True),
        ("Z0  0.4500 ± 0.0050    0.02  1.20", True),
        ("Z0  0.4500 ± 0.0050  0.0004  2.00", True),
        ("Z1  0.4500 ± 0.0050  0.0004  1.20", True),
        ("Z0  0.4500 ± 0.0050  1.20", True),
    ],
)
def test_only_differences_within_the_errors_pass(printed, refused):
    assert differs(printed, "Z0  0.4500 ± 0.0050  0.0004  1.20") == refused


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


def test_the_reference_has_every_public_name_and_member():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    entries = dict(re.findall(r"^::: pec_denoiser\.(\S+)\n((?: .*\n)*)", text, re.M))
    for module, prefix in ((pec_denoiser, ""), (analysis, "analysis.")):
        for name in module.__all__:
            item, entry = getattr(module, name), entries[prefix + name]
            assert item.__doc__
            if inspect.isclass(item):
                listed = set(re.findall(r"\w+", "".join(re.findall(r"members: \[(.*)]", entry))))
                members = {member for member in vars(item) if not member.startswith("_")}
                members -= {*reference.meanings(item), *INTERNAL.get(name, "").split()}
                assert listed - set(reference.meanings(item)) == members, name


def test_the_reference_has_every_option():
    assert "<!-- options -->" in (ROOT / "docs" / "api.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| `.+` \| `.+` \| .+\. \|$", reference.options_table(), re.M)
    assert sorted(rows) == sorted(Options.model_fields)


def test_the_page_of_job_keys_is_current():
    remedy = "Run `python -m docs.tools.reference`."
    assert reference.JOB_KEYS.read_text("utf-8") == reference.job_keys(), remedy
