"""The commands: keys, pyhf's command lines, files and exit statuses."""

import json

import pyhf
import pytest
from click.testing import CliRunner
from pyhf.cli import cli as pyhf_cli
from support import EXAMPLE, built, example, normsys, reference

import pyhf_gvm
from pyhf_gvm.api import inference as api


@pytest.mark.parametrize(
    ("name", "function", "keys"),
    [
        ("fit", api.fit, "mle_parameters twice_nll uncertainties"),
        (
            "cls",
            lambda *a: api.hypotest(1, *a),
            "CLs_obs CLs_exp CLsb CLb statistic bartlett_factor",
        ),
        ("significance", api.significance, "significance p_value expected_significance statistic"),
        ("limit", api.upper_limit, "limit_obs limit_exp"),
        ("interval", api.interval, "best_fit intervals bartlett_factor"),
        ("gof", api.goodness_of_fit, "statistic ndof bartlett_factor p_value significance"),
        ("scan", api.scan, "values statistic corrected_statistic"),
    ],
)
def test_a_command_prints_its_functions_result(command, name, function, keys):
    printed = command.json(name, EXAMPLE, "--epsilon", "JE*=0.3")
    assert printed == function(*built(example(), {"JE*": 0.3})).to_dict()
    assert {*keys.split(), "epsilon", "method", "warnings"} <= printed.keys()


@pytest.mark.parametrize(
    "line",
    [
        "fit --value --backend numpy --optimizer scipy --optconf maxiter=5000",
        "cls --test-poi 2 --test-stat qtilde --calctype asymptotics --measurement m",
        "cls --optimizer minuit",
    ],
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")  # pyhf leaves its patch files open
def test_pyhf_command_lines_run_unchanged(command, saved, line):
    patch = saved([{"op": "replace", "path": "/channels/0/samples/0/data/2", "value": 15}])
    arguments = [*line.split(), "-p", str(patch)]
    text = json.dumps(reference("cls_toys/three_bins.json"))
    theirs = json.loads(CliRunner().invoke(pyhf_cli, arguments, input=text).stdout)
    pyhf.set_backend("numpy", "scipy")
    ours = command.json(*arguments, stdin=text)
    for name, values in theirs.pop("mle_parameters", {}).items():
        assert ours["mle_parameters"][name] == pytest.approx(values, abs=5e-3)
    assert theirs
    for key, value in theirs.items():
        assert ours[key] == pytest.approx(value, abs=1e-4)


def test_order_of_patches_files_and_rules(command, saved):
    added = {"op": "add", "path": "/channels/2/samples/0/modifiers/-", "value": normsys("new", 1.1)}
    rules = saved("'*theory*': bad\nJES: 1e-1\nnew: 20%\n", "rules.yaml")
    arguments = ["-p", saved([added]), "--epsilon", "*_theory=good", "--epsilon-file", rules]
    assert command.json("fit", EXAMPLE, *arguments)["epsilon"] == {
        "JES": 0.1,
        "new": 0.2,
        "ttbar_theory_scale": 0.3,
        "ttbar_theory_shower": 0.3,
    }


def test_poi_fix_and_bounds(command):
    fitted = command.json("fit", EXAMPLE, "--fix", "mu=0.5", "--bounds", "mu_top=0.5,0.9")
    assert fitted["mle_parameters"]["mu"] == [0.5]
    assert fitted["uncertainties"]["mu"] == [0]
    assert fitted["mle_parameters"]["mu_top"] == [0.9]
    by_poi = command.json("interval", EXAMPLE, "--poi", "mu_W")
    assert by_poi == command.json("interval", EXAMPLE, "--parameter", "mu_W")


def test_no_correction(command):
    result = command.json("scan", EXAMPLE, "--values", "0,0.5,1", "--correction", "none")
    assert result["statistic"] == result["corrected_statistic"]
    assert (result["method"], result["bartlett_factor"]) == ("none", 1)


def test_warnings_go_to_standard_error(command, tmp_path):
    result = command.run("interval", EXAMPLE, "--output-file", tmp_path / "out.json")
    assert (result.exit_code, result.stdout) == (0, "")
    assert (
        json.loads((tmp_path / "out.json").read_text())["warnings"][0]["message"] in result.stderr
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cls --epsilon JSE=0.3", "Did you mean 'JES'"),
        ("interval --parameter JES --parameter JER", "takes one value, but was given 'JES', 'JER'"),
        ("limit --cl=0.9 --seed 1 --cl 0.95", "--cl takes one value"),
        ("fit --fix JES=1 --fix JES=2", "'JES' is given two different values"),
        ("cls --test-poi 11 --bounds mu=0,10", "--bounds mu="),
        ("cls --fix mu=1", "is fixed"),
        ("cls --fix mu", "NAME=VALUE"),
        ("cls --measurement other", "'search'"),
        ("limit --cl 95", "0.95 means 95%"),
        ("limit --bounds mu=1,5", "--bounds mu=0,"),
        ("fit --bounds mu=5,1", "LOW,HIGH"),
        ("scan --values 1,x", "numbers"),
        ("scan --values -1", "--bounds"),
        ("interval --parameter mutop", "mu_top"),
    ],
)
def test_bad_usage_exits_with_2(command, line, message):
    assert message in command.refusal(*line.split(), EXAMPLE)


@pytest.mark.parametrize("error", [pyhf_gvm.FitError("no luck"), ZeroDivisionError("no luck")])
def test_a_failed_computation_exits_with_1(command, monkeypatch, error):
    def fail(**_):
        raise error

    monkeypatch.setattr(api, "fit", fail)
    result = command.run("fit", EXAMPLE)
    assert (result.exit_code, result.stdout) == (1, "")
    assert "no luck" in result.stderr
