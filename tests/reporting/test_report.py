"""The report: its conclusion, its order, its failures, and the page in a browser."""

import html
import os
import re
import shlex
import shutil

import pytest
from support import (
    EXAMPLE,
    ROOT,
    histosys,
    modifier,
    normsys,
    sample,
    signal,
    signal_points,
    workspace,
)

import pyhf_gvm
from pyhf_gvm.api import studies
from pyhf_gvm.reporting.figures import Figures
from pyhf_gvm.reporting.findings import Part

QUICK = {"calctype": "asymptotics", "seed": 1}
BROWSER = os.environ.get("PYHF_GVM_BROWSER") or next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(Figures, "drawn", lambda *_: Part())


def counting(count, epsilon=0):
    background = sample("background", [500], normsys("rate", 1.06, epsilon=epsilon))
    return pyhf_gvm.Workspace(workspace([count], signal([100]), background))


def headings(report):
    return re.findall("<h2>(.*?)</h2>", report.html)


def test_a_search_an_excess_and_a_measurement(no_figures):
    search = pyhf_gvm.report(counting(490, 0.3), **QUICK)
    limit, plain = (pyhf_gvm.upper_limit(counting(490, e)).limit_obs for e in (0.3, 0))
    assert (
        f"mu < {limit:.3f} (with ε = 0: mu < {plain:.3f}), so mu = 1 is excluded"
        in search.conclusion
    )
    assert headings(search) == [
        "Results",
        "The ε of each source",
        "Stress test",
        "Ranking",
        "Breakdown of the uncertainty",
        "Yields",
        "Goodness of fit",
        "Warnings",
        "To repeat and cite this",
    ]
    excess = pyhf_gvm.report(counting(730), **QUICK)
    lost = pyhf_gvm.stress(counting(730), quantity="significance", threshold=5).all.breaking_epsilon
    assert (
        f"above 5σ. The analytic significance crosses 5σ where 'rate' has ε = {lost:.2f}"
        in excess.conclusion
    )
    assert headings(excess)[:2] == ["Stress test", "Results"]
    assert pyhf_gvm.report(counting(1200), **QUICK).conclusion.startswith("The fit gives mu = 7.00")
    assert not search.failures | excess.failures


def test_a_source_too_flat_to_follow_has_not_failed(no_figures):
    background = sample("background", [500], normsys("rate", 1.06), normsys("tiny", 1.0001))
    search = pyhf_gvm.Workspace(workspace([490], signal([10]), background))
    assert pyhf_gvm.report(search, **QUICK).conclusion.endswith("takes the limit across 1.")


def test_it_uses_toys_where_auto_does(no_figures):
    few = pyhf_gvm.Workspace(workspace([9], signal([5]), sample("background", [1.5])))
    options = {"seed": 1, "precision": 0.3}
    report = pyhf_gvm.report(few, **options)
    wanted = pyhf_gvm.significance(few, calctype="auto", **options)
    assert wanted.method == "toybased"
    assert f"The significance of the excess is {wanted.significance:.1f}σ" in report.conclusion
    assert "<td>toys</td>" in report.html
    assert "There is no stress test." in report.html
    assert not report.failures


def test_a_grid_and_a_blind_workspace(no_figures):
    space = counting(490).with_epsilon({"r*": 0.3})
    points = signal_points(space, [100, 200, 300], scale=lambda mass: 200 / mass - 0.5)
    report = pyhf_gvm.report(space, patchset=points, **QUICK)
    assert report.conclusion.startswith("At 95% CL, 1 of 3 signal points are excluded (with ε = 0")
    assert "rule 'r*'" in html.unescape(report.html)
    blind = pyhf_gvm.report(space, asimov=0, **QUICK)
    assert blind.conclusion.startswith("The median expected limit")
    assert ", observed" not in blind.html
    assert pyhf_gvm.report(space, asimov=7, **QUICK).conclusion.startswith(
        "On the expected data, t"
    )


def test_a_part_that_fails_is_reported_in_its_place(command, saved, monkeypatch, no_figures):
    def fails(*_, **__):
        raise pyhf_gvm.FitError("It did not <converge>.")

    monkeypatch.setattr(studies, "ranking", fails)
    path = saved("", "report.html")
    result = command.run(
        "report", saved(counting(490)), "--calctype=asymptotics", "--output-file", path
    )
    assert result.exit_code == 1
    ranking, breakdown = path.read_text().split("<h2>Ranking")[1].split("<h2>")[:2]
    assert "It did not &lt;converge&gt;." in ranking
    assert "data statistics" in breakdown


def test_the_command_on_the_page_repeats_it(command, saved, tmp_path, monkeypatch, no_figures):
    line = ["--epsilon", "r*=0.3", "--group", "all=*", "--bounds", "mu=0,8", "--clip-samples"]
    first = command.run("report", saved(counting(490)), "--calctype", "asymptotics", *line).stdout
    monkeypatch.chdir(tmp_path)
    command.run(*shlex.split(html.unescape(re.search("<pre>(.*)</pre>", first)[1]))[1:])
    assert (tmp_path / "report.html").read_text() == first


@pytest.mark.skipif(not BROWSER, reason="no Chromium is on the path, or in PYHF_GVM_BROWSER")
@pytest.mark.parametrize(
    ("path", "names"),
    [
        (EXAMPLE, ["ttbar_theory_shower"]),
        (ROOT / "tests/cases/awkward_names.json", ["<b>", "=cmd()", "$\\foo{$", "\\x1b[31mRED"]),
    ],
    ids=["example", "awkward"],
)
def test_in_a_browser(command, tmp_path, path, names):
    from playwright.sync_api import sync_playwright

    target, requests = tmp_path / "report.html", []
    line = ["--calctype", "asymptotics", "--label", "title=<script>", "--output-file", target]
    assert command.run("report", path, *line).exit_code == 0
    offline = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=offline)
        # Without the page's own policy, which would hide a request.
        page = browser.new_page(viewport={"width": 390, "height": 800}, bypass_csp=True)
        page.route(
            "**", lambda r: r.continue_() if r.request.url.startswith("file:") else r.abort()
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto(target.as_uri())
        text = page.inner_text("body")
        assert [name for name in [*names, "<script>"] if name not in text] == []
        assert page.locator("b, script").count() == 0
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 5
        assert min(widths) > 0
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [target.as_uri()]


def test_a_bad_fit_is_part_of_the_conclusion(no_figures):
    muon = pyhf_gvm.Combination.read(ROOT / "examples" / "muon_g2.yaml")
    assert "a tension of 3.1σ (with ε = 0: 4.2σ)" in pyhf_gvm.report(muon, **QUICK).conclusion


def test_a_measurement_has_all_its_quantities(command, tmp_path):
    line = ROOT / "examples/unfolding.json", "--derive", "<ratio>=mu4/mu1", "--calctype=asymptotics"
    result = command.run("report", *line, "--output-file", tmp_path / "report.html")
    page, test = (tmp_path / "report.html").read_text(), command.json("compatibility", *line)
    assert result.exit_code == 0, result.output
    assert f"5 quantities. The tension with the prediction is {test['significance']:.1f}σ" in page
    crossing = re.search(r"crosses 2σ where '(.*)' has ε = (\S+?)[.,]?\s", result.stdout)
    there = command.json("compatibility", *line, "--epsilon", "=".join(crossing.groups()))
    assert there["significance"] == pytest.approx(2, abs=0.01)
    assert all(text in page for text in ("&lt;ratio&gt;", "Covariance", "auxiliary value moves"))
    assert "could not be" not in page
    assert "There is no" not in page


@pytest.mark.parametrize("kind", ["formula", "template", "slope"])
def test_a_mass_gets_no_limit(no_figures, kind):
    peak, start = sample("peak", [400, 900, 400], normsys("s", 1.02)), {"name": "mu", "inits": [0]}
    samples, start["bounds"] = [peak], [[-3, 3]]
    if kind == "formula":
        peak["modifiers"].append(modifier("f", "normfactor", formula=["1-0.1*mu", "1", "1+0.1*mu"]))
    elif kind == "template":
        peak["modifiers"].append(histosys("mu", [360, 900, 440], [440, 900, 360]))
        start["constraint"] = "none"
    else:
        samples.append(sample("slope", [-40, 0, 40], modifier("mu", "normfactor")))
    spec = workspace([390, 905, 412], *samples, parameters=[start]) | {"version": "1.2.0"}
    report = pyhf_gvm.report(pyhf_gvm.Workspace(spec), calctype="asymptotics")
    assert report.conclusion.startswith("The fit gives mu = 0.27 ± 0.35")
    assert not report.failures
    assert "limit" not in report.html.lower()
