"""Tables and figures: every name stays text, and the options do what they say."""

import csv
import io
import re
import shutil
import subprocess

import pytest
from matplotlib.text import Text
from support import EXAMPLE, ROOT, built, case, example

import pyhf_gvm
from pyhf_gvm import plot

AWKWARD = ROOT / "tests" / "cases" / "awkward_names.json"
FIVE = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_a_spreadsheet_gets_numbers_whole_and_no_formula(command):
    rows = list(csv.reader(io.StringIO(command.run("fit", AWKWARD, "--format", "csv").stdout)))
    values = {row[0]: row[1] for row in rows if len(row) == 4}
    assert float(values["'=cmd()"]) == command.json("fit", AWKWARD)["mle_parameters"]["=cmd()"][0]
    for cell in (cell for row in rows for cell in row if cell[:1] in tuple("=+-@")):
        assert float(cell) < 0


def test_names_are_escaped_in_markdown_latex_and_notebooks(command):
    markdown, latex = (
        command.run("fit", AWKWARD, "--format", f).stdout for f in ("markdown", "latex")
    )
    assert "| \\<b\\> |" in markdown
    assert "| \\_hidden |" in markdown
    assert not re.search(r"(?<!\\)[$<]", markdown)
    assert r"\$\textbackslash{}foo\{\$ &" in latex
    assert not re.search(r"(?<!\\)[$_<]", latex)
    html = pyhf_gvm.fit(*built(case("awkward_names")))._repr_html_()
    assert "<td>&lt;b&gt;</td>" in html
    assert "<b>" not in html
    assert "\x1b" not in markdown + latex + html


@pytest.mark.parametrize("name", ["limit", "yields", "breakdown", "ranking", "scan", "inspect"])
def test_every_row_of_a_table_has_its_columns(command, name):
    for table in command.run(name, EXAMPLE, "--format", "csv").stdout.split("\n\n"):
        assert len({len(row) for row in csv.reader(io.StringIO(table))}) == 1


def test_labels_may_be_mathematics_but_names_never_are(command, tmp_path):
    result = pyhf_gvm.fit(*built(case("awkward_names")), correlations=True)
    for draw in (plot.fit, plot.correlations):
        figure = draw(result, labels={"JES": r"$\alpha_1$", "title": "Internal"}, style="ATLAS")
        figure.savefig(io.BytesIO(), format="svg")
        parsed = {t.get_text(): t.get_parse_math() for t in figure.findobj(Text)}
        assert parsed[r"$\alpha_1$"]
        assert not parsed["$\\foo{$"]
        assert "Internal" in parsed
    line = ["breakdown", EXAMPLE, "--plot", tmp_path / "p.svg"]
    assert "not valid mathematics" in command.refusal(*line, "--label", "mu=$\\foo{$")
    assert "'nu', so its label is unused" in command.run(*line, "--label", "nu=x").stderr
    assert "--plot" in command.refusal("breakdown", EXAMPLE, "--style", "CMS")


@pytest.mark.parametrize("style", ["ATLAS", "CMS", "LHCb"])
def test_a_style_changes_the_figure_and_nothing_else(style, caplog):
    import matplotlib

    before, result = dict(matplotlib.rcParams), pyhf_gvm.average(FIVE)
    figure = plot.average(result, style=style, labels={"mu": r"$m_{top}$ [GeV]"})
    figure.savefig(io.BytesIO(), format="svg")
    assert figure.axes[0].xaxis.get_major_ticks()[0].get_tickdir() == "in"
    assert dict(matplotlib.rcParams) == before
    assert "findfont" not in caplog.text


def test_a_scan_quotes_its_interval_and_reaches_no_signal():
    result = pyhf_gvm.scan(*built(example()), asimov=2)
    assert result.values[0] == 0
    [ends] = pyhf_gvm.interval(*built(example()), asimov=2).intervals
    assert result.intervals == (pytest.approx(ends, rel=1e-12),)
    assert "Bartlett-corrected: 2.00 +0.59 −0.53" in texts(plot.scan(result))
    assert pyhf_gvm.scan(FIVE).values[0] > 5


def test_an_average_gives_each_rows_numbers():
    assert "20.0 ± 1.0 ± 1.0" in texts(plot.average(pyhf_gvm.average(FIVE)))


def test_a_far_threshold_does_not_flatten_a_stress_test():
    result = pyhf_gvm.stress(FIVE, quantity="gof", grid=[0.1, 0.3], threshold=100)
    figure = plot.stress(result)
    assert figure.axes[0].get_ylim()[1] < 10
    assert "Threshold 100: off the scale" in texts(figure)


def test_the_yields_figure_has_a_ratio_panel_for_each_channel():
    result = pyhf_gvm.yields(*built(example()))
    figure = plot.yields(result, prefit=True)
    ratios = [axes for axes in figure.axes if axes.get_ylabel() == "Data / pred."]
    for axes, channel in zip(ratios, result.channels, strict=True):
        wanted = [n / y for n, y in zip(channel.data, channel.prefit.total.yields, strict=True)]
        assert list(axes.containers[0].lines[0].get_ydata()) == pytest.approx(wanted)


def test_latex_is_plain_ascii_and_compiles(command, saved, tmp_path):
    greek = "".join(chr(code) for code in range(0x391, 0x3CA) if code != 0x3A2)
    names = [greek, "B⁰→K*µ⁺μ⁻", "tt̄ Λ̄ Zürich Łódź", "x²≤√s₁ 40° ½", "Дубна 北京 ð", "a_b&c%#{}[]"]
    rows = "".join(f"{name},1,1,1,0.3\n" for name in names)
    tables = [
        ROOT / "tests/cases/tables/greek.csv",
        saved(f"name,value,stat,syst,ε\n{rows}", "t.csv"),
    ]
    text = "\n".join(command.run("average", path, "--format", "latex").stdout for path in tables)
    assert text.isascii()
    assert r"H\ensuremath{\to}4\ensuremath{\ell}" in text
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    page = saved(f"\\documentclass{{article}}\\begin{{document}}\n{text}\\end{{document}}", "t.tex")
    run = subprocess.run(["pdflatex", "-halt-on-error", page], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout[-600:]
