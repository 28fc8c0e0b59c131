"""RooWorkspaces against the values of RooFit 6.40 and Combine 10.6."""

import gzip
import json
import shutil
import struct

import numpy as np
import pytest
from end_to_end.test_blinding import LINES
from formats.test_histfactory import at, check_likelihood, check_points
from root_bytes import with_streamer_info, with_workspace
from support import ROOT, SHARED, problem_of, without_input_warnings

import pyhf_gvm
from pyhf_gvm.documents import size_limits

OURS = ROOT / "tests" / "cases" / "rooworkspaces"
OTHERS = SHARED / "formats" / "rooworkspaces"
EXPRESSION = OURS / "histfactory" / "own_expression_640" / "workspace.root"
WITH_CHOICES = OURS / "histfactory" / "own_640" / "data.root"
CHANGED = OURS / "refused" / "changed.root"
EXAMPLES = ROOT / "examples"


def folders(kind):
    others = (own for own in (OTHERS / kind).glob("*") if not (OURS / kind / own.name).exists())
    for folder in sorted([*(OURS / kind).iterdir(), *others]):
        marks = [pytest.mark.realdata] if OTHERS in folder.parents else []
        yield pytest.param(folder, id=folder.name, marks=marks)


def expected_of(folder):
    return json.loads((folder / "expected.json").read_text())


@pytest.mark.long_on_numpy
@pytest.mark.parametrize("folder", list(folders("histfactory")))
def test_against_roofit(engine, command, saved, folder):
    found = expected_of(folder)
    for expected in found.get("cases") or [{"file": k, **own} for k, own in found["files"].items()]:
        name = expected["file"]
        poi, options = (
            expected["poi"],
            {"data": expected["data"], "snapshot": expected.get("snapshot")},
        )
        workspace = pyhf_gvm.Workspace.read(folder / name, poi=poi, **options)
        check_likelihood(workspace, expected)
        line = [f"--{key}={value}" for key, value in options.items() if value]
        converted = saved(command.json("convert", folder / name, "--poi", poi, *line))
        check_likelihood(pyhf_gvm.Workspace.read(converted), expected)
        scan = pyhf_gvm.scan(workspace, values=list(map(float, expected["w"])), correction="none")
        assert list(scan.statistic) == pytest.approx(list(expected["w"].values()), abs=0.005)
        error = pyhf_gvm.fit(workspace).uncertainties[poi][0]
        assert scan.best_fit == pytest.approx(expected["best_fit"], abs=0.01 * error)


def check_parameters(workspace, expected):
    model, problem = workspace.model(), problem_of(workspace)
    floating = {name for name, own in expected["parameters"].items() if "range" in own}
    assert set(np.array(problem.names)[problem.floating]) == floating
    assert list(problem.pois) == expected["pois"]
    for name, own in expected["parameters"].items():
        assert problem.start[0, problem.index(name)] == own["start"]
        if name in floating:
            low, high = own["range"]
            wanted = [-1e30 if low is None else low, 1e30 if high is None else high]
            assert model.config.suggested_bounds()[problem.index(name)] == pytest.approx(
                wanted, rel=2e-7
            )
            assert model.named[name].constrained == (own["constraint"] != "free")


@pytest.mark.long_on_numpy
@pytest.mark.parametrize("folder", list(folders("cards")))
def test_against_combine(engine, command, saved, folder):
    expected = expected_of(folder)
    converted = command.json("convert", folder / expected["card"], *expected["text2workspace"])
    workspace = pyhf_gvm.Workspace.read(saved(converted))
    check_parameters(workspace, expected)
    check_points(workspace, [{"values": {}, "twice_dnll": 0, **expected}, *expected["points"]])
    for channel, own in expected["observables"].items():
        assert workspace.observations[channel] == pytest.approx(own["data"])
    if "best_fit" not in expected:
        return
    bounds, (low, high) = {"r": expected["r_range"]}, expected["interval"]
    scan = pyhf_gvm.scan(workspace, values=list(map(float, expected["w"])), bounds=bounds)
    found, wanted = (scan.best_fit, *scan.intervals[0]), (expected["best_fit"], low, high)
    assert found == pytest.approx(wanted, abs=0.005 * (high - low))
    assert scan.statistic == pytest.approx(list(expected["w"].values()), abs=0.005)
    limit = pyhf_gvm.upper_limit(workspace)
    assert limit.limit_obs == pytest.approx(expected["limit_observed"], rel=0.005)
    assert limit.limit_exp[2] == pytest.approx(expected["limit_expected"][2], rel=0.005)
    if "gof_saturated" in expected:
        gof = pyhf_gvm.goodness_of_fit(workspace, bounds=bounds)
        assert gof.statistic == pytest.approx(expected["gof_saturated"], abs=0.005)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("own-coarse", ["the RooGaussian 'c_sig' is an analytic shape", "RooExponential 'c_bkg'"]),
        ("own-multipdf", ["the RooMultiPdf 'c_bkg' is a choice among shapes"]),
        ("own-unbinned", ["the RooDataSet 'c_data_obs' is unbinned data"]),
    ],
)
def test_what_is_not_binned_is_refused_by_name(command, name, words):
    message = command.refusal("fit", OURS / "refused" / name / "card.txt")
    assert [own for own in words if own not in message] == []
    assert "give that card" in command.refusal("fit", OURS / "refused" / name / "ws.root")


def test_a_pipe_and_a_gzipped_file(command, saved):
    wanted, content = command.json("convert", EXPRESSION), EXPRESSION.read_bytes()
    assert command.json("convert", "-", stdin=content) == wanted
    assert command.json("convert", saved(gzip.compress(content), "w.root.gz")) == wanted


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("landau", "the RooLandau 'c' constrains 'alpha_theory'"),
        ("width", "the RooGaussian 'c' constrains 'alpha_theory'"),
        ("twice/ModelConfig", "'alpha_theory' has two constraints"),
        ("pull", "the RooPullVar 'f' is a kind of function, which is not read"),
        ("observable", "a function of the observable 'obs_x_SR'"),
        ("condition", "the RooFormulaVar 'f': the formula 'mu>0?mu:0' has an unexpected '>'"),
        ("ModelConfig", "Choose --measurement from 'condition/ModelConfig', 'landau/ModelConfig'"),
        ("landua", "no workspace or ModelConfig 'landua'"),
    ],
)
def test_what_is_not_histfactory_is_refused_by_name(command, name, words):
    assert words in command.refusal("fit", CHANGED, "--measurement", name)


@pytest.mark.parametrize(
    ("path", "line", "words"),
    [
        (WITH_CHOICES, "--snapshot movde", "no snapshot 'movde'. Did you mean 'moved'"),
        (WITH_CHOICES, "--data real", "no data set 'real'. Choose --data from"),
        (WITH_CHOICES, "--poi m", "'m'"),
        (WITH_CHOICES, "-m 125", "Drop --mass"),
        (EXAMPLES / "search.json", "--snapshot a", "--snapshot is for"),
        (EXAMPLES / "transfer_factor" / "card.txt", "--snapshot a", "--snapshot is for"),
    ],
)
def test_bad_choices(command, path, line, words):
    assert words in command.refusal("fit", path, *line.split())


@pytest.mark.parametrize("version", ["624", "628", "640"])
def test_every_kind_of_data_set_has_the_same_counts(version):
    path = OURS / "histfactory" / f"own_{version}" / "data.root"
    plain, *others = (pyhf_gvm.Workspace.read(path, data=own) for own in (None, "binned", "linked"))
    assert [own.observations for own in others] == [plain.observations] * 2


def test_the_graph_is_told_by_its_classes_and_not_by_its_names(saved):
    def renamed(body):
        for word in (b"alpha_", b"gamma_", b"Constraint", b"_model", b"simPdf", b"Hist_", b"nom_"):
            body = body.replace(word, word.swapcase())
        return body

    found = pyhf_gvm.Workspace.read(saved(with_workspace(EXPRESSION.read_bytes(), renamed)))
    wanted = pyhf_gvm.fit(pyhf_gvm.Workspace.read(EXPRESSION))
    assert "alpha_" not in str(found)
    assert pyhf_gvm.fit(found).twice_nll == pytest.approx(wanted.twice_nll, abs=1e-6)


def test_the_output_of_text2workspace_is_refused(command, saved):
    def as_combine_writes_it(body):
        return body.replace(b"PiecewiseInterpolation\0", b"ProcessNormalization\0\0\0")

    path = saved(with_workspace(EXPRESSION.read_bytes(), as_combine_writes_it))
    assert "is the output of text2workspace.py" in command.refusal("fit", path)


def test_a_constraint_without_a_width_holds_its_parameter(command, saved):
    """Old versions of ROOT write that for LumiRelErr="0"."""
    path, width = EXAMPLES / "workspace.root", struct.pack(">d", 0.02)
    changed = saved(with_workspace(path.read_bytes(), lambda body: body.replace(width, bytes(8))))
    found, wanted = command.json("fit", changed), command.json("fit", path, "--fix", "lumi=1")
    assert found["uncertainties"]["mu"] == pytest.approx(wanted["uncertainties"]["mu"])
    assert "'Lumi' is held at 1" in found["warnings"][0]["message"]


def test_files_past_the_limits(command, saved, monkeypatch):
    raw = EXPRESSION.read_bytes()
    assert "1,024 MiB" in command.refusal("fit", saved(with_workspace(raw, bytes, 2**31 - 1)))
    assert "4 MiB" in command.refusal("fit", saved(with_streamer_info(raw, bytes, 2**30)))
    for name, words in {
        "STORED_OBJECTS": "limit of 2 objects",
        "STORED_ENTRIES": "of 2 links",
        "NESTING": "more than 2 levels",
    }.items():
        with monkeypatch.context() as patch:
            patch.setattr(size_limits, name, 2)
            assert words in command.refusal("fit", EXPRESSION)


@pytest.mark.parametrize("line", [own for own in LINES if "points.json" not in own])
def test_every_command_gives_what_it_gives_for_the_xml(command, tmp_path, monkeypatch, line):
    """The yields differ by rounding, so the numbers are compared to four places."""
    name, *options = line.split()
    outputs = []
    for path in (EXAMPLES / "workspace.root", EXAMPLES / "histfactory" / "top.xml"):
        (tmp_path / path.name).mkdir()
        monkeypatch.chdir(tmp_path / path.name)
        result = command.run(name, path, *options, *["--epsilon=top*=0.3"] * (name != "strip"))
        outputs.append((result.exit_code, result.stdout))
    assert outputs[0][0] == outputs[1][0] == (2 if name == "strip" else 0)
    if outputs[0][1].startswith("{") and name not in ("convert", "annotate", "inspect"):
        found, wanted = (
            without_input_warnings(json.loads(text, parse_float=lambda x: round(float(x), 4)))
            for _, text in outputs
        )
        assert found == wanted


@pytest.fixture
def card(tmp_path):
    """One of our cards, with a text replaced and more lines."""

    def write(name, more="", old="", new=""):
        shutil.copytree(OURS / "cards" / f"own-{name}", tmp_path, dirs_exist_ok=True)
        shutil.copy(OURS / "cards" / "own-parametrichist" / "ws.root", tmp_path / "other.root")
        path = tmp_path / "card.txt"
        path.write_text(f"{path.read_text().replace(old, new)}\n{more}\n")
        return path

    return write


def total(path, channel, **values):
    problem = problem_of(pyhf_gvm.Workspace.read(path))
    return problem.likelihood.response.expected(at(problem, values))[0][
        problem.channels[channel]
    ].sum()


def test_lines_that_reach_into_a_workspace(card):
    """There sr_bin0 is 0.3 × cr_bin0 × 1.02^tf_unc, and cr_bin3 is 45 in [0, 3000]."""
    path = card("histpdf", "sr_bin0 rateParam c bkg other.root:w\ntf_unc param 0.5 2")
    assert total(path, "c", cr_bin0=10) == pytest.approx(20 + 300 * 3 * 1.02**0.5)
    assert pyhf_gvm.Workspace.read(path).model().named["tf_unc"].constrained
    path = card("histpdf", "cr_bin3 extArg other.root:w\nk rateParam c sig @0/9 cr_bin3")
    assert total(path, "c") == pytest.approx(20 * 5 + 300)
    config = pyhf_gvm.Workspace.read(path).model().config
    assert list(config.suggested_bounds()[config.par_slice("cr_bin3")][0]) == [0, 3000]


def test_epsilon_on_a_variable_of_a_workspace_is_the_papers_log_term(card):
    plain = pyhf_gvm.Workspace.read(card("parametrichist"))
    deviances = []
    for workspace in (plain, plain.with_epsilon({"tf_unc": 0.5})):
        problem = problem_of(workspace)
        deviances.append(problem.likelihood.deviance(at(problem, {"tf_unc": 2}), problem.data)[0])
    assert deviances[1] - deviances[0] == pytest.approx(3 * np.log(1 + 0.5 * 4) - 4)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("histpdf", ["k extArg other.root:w"], "the RooWorkspace has no 'k'"),
        ("histpdf", ["k extArg other.root:v"], "has no RooWorkspace 'v'"),
        ("histpdf", ["cr_bkg rateParam c bkg other.root:w"], "the RooParametricHist 'cr_bkg'"),
        ("histpdf", ["c autoMCStats 0"], "autoMCStats needs TH1"),
        ("histpdf", ["index discrete"], "'discrete' chooses among"),
        ("histpdf", ["jer shape 1 -"], "has no 'c_sig_jerDown'"),
        ("histpdf", ["", "20  ", "-1  "], "the RooHistPdf 'c_sig' gives only the shape"),
        ("histpdf", ["", "kmax *", "kmax *\nshapes data_obs c ws.root w:c_sig"], "no data set"),
        ("datahist", ["", "kmax *", "kmax *\nshapes fake a ws.root w:b_top"], "one observable"),
        ("parametrichist", ["", "veto shape ", "veto shapeN"], "only a plain 'shape' of 1"),
    ],
)
def test_cards_that_are_refused(command, card, name, change, words):
    assert words in command.refusal("fit", card(name, *change))
