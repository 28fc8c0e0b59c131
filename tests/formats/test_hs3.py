"""HS3: its dialects, the choice of an analysis, names, ε, and what is refused."""

import json

import pyhf
import pytest
from support import ROOT, problem_of

import pyhf_gvm

EXAMPLE = ROOT / "examples" / "model.hs3.json"
CASES = ROOT / "tests" / "cases" / "histfactory"


@pytest.fixture
def document():
    return json.loads(EXAMPLE.read_text())


def modifiers(document, kind):
    samples = [s for own in document["distributions"] for s in own.get("samples", [])]
    return [own for entry in samples for own in entry["modifiers"] if own["type"] == kind]


def declare(document, name, value, **more):
    document["parameter_points"][0]["parameters"].append({"name": name, "value": value, **more})


def test_the_two_examples_are_one_model(command):
    ours, theirs = (
        command.json("fit", path) for path in (EXAMPLE, ROOT / "examples/histfactory/top.xml")
    )
    assert ours == theirs


def test_every_dialect_gives_the_same(command, saved, document):
    wanted = command.json("fit", EXAMPLE)
    for key in ("constraint", "constraint_name"):
        for own in modifiers(document, "normsys"):
            own |= {key: "Gauss", "interpolation": {"type": "mult", "in": "poly6", "out": "exp"}}
        for own in modifiers(document, "histosys"):
            own |= {"parameter": "alpha_JES", "interpolation": "poly6"}
        for own in modifiers(document, "staterror"):
            own.pop("constraint_type", None)
        assert command.json("fit", saved(document)) == wanted
    del document["analyses"], document["likelihoods"]
    assert command.json("fit", saved(document), "--poi", "mu") == wanted
    assert command.json("fit", stdin=EXAMPLE.read_text()) == wanted


def test_named_constraints_of_single_bins(saved, document):
    """As versions after 6.40 write them. One bin has none, and is free."""
    names = ["g0", "g1", "g2"]
    own = {"name": "s", "type": "shapesys", "parameters": names, "constraints": ["c0", None, "c2"]}
    document["distributions"][0]["samples"][0]["modifiers"].append(own)
    for name, tau in (("0", 25), ("2", 100)):
        constraint = {"name": f"c{name}", "type": "poisson_dist", "x": tau + 1, "mean": f"m{name}"}
        document["distributions"].append(constraint)
        product = {"name": f"m{name}", "type": "product", "factors": [f"g{name}", tau]}
        document.setdefault("functions", []).append(product)
    problem = problem_of(pyhf_gvm.Workspace.read(saved(document)))
    constraints, where = problem.likelihood.constraints, list(map(problem.index, names))
    assert problem.floating[where].all()
    assert where[1] not in constraints.index
    places = [constraints.index.tolist().index(index) for index in where[::2]]
    assert constraints.width[places] == pytest.approx([0.2, 0.1])
    assert problem.data.aux[0, places] == pytest.approx([1.04, 1.01])


def test_a_parameter_point_moves_a_global_observable(command, saved, document):
    declare(document, "nom_alpha_JES", 0.5, const=True)
    settings = command.json("convert", saved(document))["measurements"][0]["config"]["parameters"]
    assert {"name": "JES", "auxdata": [0.5]} in settings


def test_one_parameter_in_several_roles(saved, document):
    signal = document["distributions"][0]["samples"][0]["modifiers"]
    twice = {"name": "x", "parameter": "alpha_JES", "type": "normsys", "data": {"hi": 2, "lo": 0.5}}
    signal += [
        {"name": "mu", "type": "normfactor"},
        twice,
        twice,
        {"name": "alpha_JES", "type": "normfactor"},
    ]
    model = pyhf_gvm.Workspace.read(saved(document)).model()
    x = [
        {"mu": 3.0, "JES": 2.0}.get(n, v)
        for n, v in zip(model.config.par_names, model.config.suggested_init(), strict=True)
    ]
    found = model.main_model.expected_data(x, return_by_sample=True)[
        model.config.samples.index("signal")
    ]
    assert found[-1] == pytest.approx(7 * 3**2 * 4**2 * 2)


def with_other_data(document, name, analysis=None):
    for own in document["data"][:2]:
        contents = [count + 5 for count in own["contents"]]
        document["data"].append(
            own | {"name": own["name"].replace("obsData", name), "contents": contents}
        )
    if analysis:
        data = [f"{name}_SR", f"{name}_CR"]
        document["likelihoods"].insert(
            0, document["likelihoods"][-1] | {"name": name, "data": data}
        )
        document["analyses"].insert(
            0, {"name": analysis, "likelihood": name, "parameters_of_interest": ["mu"]}
        )


def test_the_observed_data_are_the_default(command, saved, document):
    def counts(*options):
        return command.json("convert", saved(document), *options)["observations"][0]["data"][0]

    with_other_data(document, "asimovData", "expected")
    with_other_data(document, "toy7")
    assert [counts(), counts("--data", "asimovData"), counts("--data", "toy7")] == [58, 63, 63]
    assert counts("--measurement", "expected") == 63
    assert counts("--measurement", "expected", "--data", "obsData") == 58
    assert "'obsData'" in command.refusal("fit", saved(document), "--data", "other")
    with_other_data(document, "run3", "later")
    message = command.refusal("fit", saved(json.dumps(document).replace("obsData", "run2")))
    assert "--measurement from 'later', 'search', or --data from 'run2', 'run3'" in message


def test_asimov_data_are_never_taken_unasked(command, saved):
    path = saved(EXAMPLE.read_text().replace("obsData", "asimovData"))
    assert "no observed data. Choose --data from 'asimovData'" in command.refusal("cls", path)


@pytest.mark.parametrize("pois", [[], ["mu", "mu_top"]])
def test_no_clear_parameter_of_interest(command, saved, document, pois):
    document["analyses"][0]["parameters_of_interest"] = pois
    assert "'mu', 'mu_top'" in command.refusal("cls", saved(document))
    assert command.json("cls", saved(document), "--poi", "mu") == command.json("cls", EXAMPLE)
    converted = command.json("convert", saved(document), "--poi", "alpha_JES")
    assert converted["measurements"][0]["config"]["poi"] == "JES"


def test_a_constant_parameter_of_interest(command, saved, document):
    document["parameter_points"][0]["parameters"][0]["const"] = True
    assert "--poi mu lets it float" in command.refusal("cls", saved(document))
    assert command.json("cls", saved(document), "--poi", "mu") == command.json("cls", EXAMPLE)


@pytest.mark.parametrize(
    ("ours", "roots"),
    [
        ("--epsilon JES=0.3", "--epsilon alpha_JES=0.3"),
        ("--epsilon *_*=0.3", "--epsilon alpha_*_*=0.3"),
        ("--epsilon lumi=0.3", "--epsilon Lumi=0.3"),
        ("--epsilon staterror/*=0.3", "--epsilon gamma_stat_*=0.3"),
        ("--epsilon staterror_SR[1]=0.3", "--epsilon gamma_stat_SR_bin_1=0.3"),
        ("--fix JES=1 --fix staterror_CR[0]=1", "--fix alpha_JES=1 --fix gamma_stat_CR_bin_0=1"),
        ("--poi JES --bounds JES=-3,3", "--poi alpha_JES --bounds alpha_JES=-3,3"),
    ],
)
def test_users_keep_their_names(command, ours, roots):
    found = command.json("interval", EXAMPLE, *roots.split())
    assert found == command.json("interval", EXAMPLE, *ours.split())
    assert found != command.json("interval", EXAMPLE)


def test_renamed_parameters_keep_their_names(command, saved, document):
    for own in modifiers(document, "staterror")[:2]:
        own["parameters"] = ["first", "second", "third"]
    for own in modifiers(document, "histosys"):
        own["parameter"] = "ATLAS_JES"
    converted = saved(command.json("convert", saved(document)), "converted.json")
    found = command.json("fit", converted, "--fix", "second=1.1", "--epsilon", "JES=0.3")
    assert found["mle_parameters"]["staterror_SR"][1] == 1.1
    assert found["epsilon"] == {"ATLAS_JES": 0.3}


def test_epsilon_is_stored_where_root_ignores_it(command, saved, document):
    rules = ["--epsilon", "*=0.3", "--epsilon", "gamma_stat_SR_bin_2=0.2"]
    annotated = command.json("annotate", EXAMPLE, *rules)
    assert annotated["misc"]["ROOT_internal"]["attributes"]["alpha_JES"] == {
        "dict": {"epsilon": "0.3"}
    }
    without = json.loads(json.dumps(annotated))
    del without["misc"]["ROOT_internal"]["attributes"]
    assert without == document
    wanted = command.json("cls", EXAMPLE, *rules)
    assert command.json("cls", saved(annotated)) == wanted
    assert (
        command.json("cls", saved(command.json("annotate", EXAMPLE, *rules, "--as-workspace")))
        == wanted
    )
    assert "--as-workspace" in command.refusal("annotate", EXAMPLE, *rules, "--blind", "SR")


def test_epsilon_on_a_modifier_is_read_and_replaced(command, saved, document):
    first, second = modifiers(document, "histosys")
    first["epsilon"] = 0.4
    assert command.json("fit", saved(document))["epsilon"] == {"JES": 0.4}
    annotated = command.json("annotate", saved(document), "--epsilon", "JES=0.1")
    assert command.json("fit", saved(annotated))["epsilon"] == {"JES": 0.1}
    second["epsilon"] = 0.5
    assert "state one value" in command.refusal("fit", saved(document))


def test_blinded_counts_do_not_get_out(command, saved, document):
    wanted = command.run("convert", EXAMPLE, "--blind", "SR").output
    document["data"][0]["contents"] = [777, -778, 779]
    assert command.run("convert", saved(document), "--blind", "SR").output == wanted


def test_plain_pyhf_where_it_is_the_same_likelihood(command, saved, document):
    assert "a poisson constraint ('staterror_SR', 'staterror_CR')" in command.refusal(
        "strip", EXAMPLE
    )
    assert "a floor (" in command.refusal("strip", CASES / "own_clip" / "top.xml")
    for own in modifiers(document, "staterror"):
        own["constraint_type"] = "Gauss"
    plain = pyhf.Workspace(command.json("strip", saved(document)))
    model = plain.model()
    theirs = pyhf.infer.hypotest(1.0, plain.data(model), model)
    assert command.json("cls", saved(document))["CLs_obs"] == pytest.approx(theirs, rel=1e-3)
    for channel in document["distributions"][:2]:
        for entry in channel["samples"]:
            entry["modifiers"] = [own for own in entry["modifiers"] if own["type"] != "histosys"]
    assert pyhf.Workspace(command.json("convert", saved(document)))["version"] == "1.0.0"


def edit(path, value):
    def change(document):
        *way, last = path
        for key in way:
            document = document[key]
        document[last] = value

    return change


TOP = ("distributions", 0, "samples", 1)
NORMSYS, HISTOSYS = (*TOP, "modifiers", 2), (*TOP, "modifiers", 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            edit(("distributions", 0, "type"), "crystalball_dist"),
            "'model_SR': is a crystalball_dist, not HistFactory",
        ),
        (
            edit((*NORMSYS, "type"), "normsyst"),
            "sample 'top', modifier 'top_theory': the type 'normsyst' is unknown",
        ),
        (edit((*NORMSYS, "interpolation"), 6), "interpolation 6 of a normsys"),
        (edit((*HISTOSYS, "interpolation"), 0), "interpolation 0 of a histosys"),
        (edit((*NORMSYS, "constraint"), "Lognormal"), "no constraint 'Lognormal'"),
        (edit(("distributions", 2, "type"), "lognormal_dist"), "is a lognormal_dist"),
        (edit(("distributions", 2, "sigma"), "mu"), "'mu' must be constant"),
        (edit((*HISTOSYS, "data", "hi", "contents"), [1, 2]), "has 2 values. Give 3"),
        (edit((*TOP, "modifiers", 4, "constraint_type"), "Gauss"), "staterror differ"),
        (edit(("likelihoods", 0, "data"), ["obsData_CR", "obsData_SR"]), "other axes"),
        (edit(("data", 0, "axes", 0, "max"), 4), "other bins"),
        (
            edit(("likelihoods", 0, "aux_distributions"), ["model_CR"]),
            "no constraint on one parameter",
        ),
        (edit(NORMSYS, {"name": "f", "type": "custom"}), "no function 'f'"),
    ],
)
def test_refusals(command, saved, document, change, message):
    change(document)
    assert message in command.refusal("fit", saved(document))


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"f": "g", "g": "f"}, "depends on itself"),
        ({"f": "mu*nu"}, "'nu', which has no value"),
        (
            {"f": "f0", **{f"f{i}": f"f{i + 1}+f{i + 1}" for i in range(30)}, "f30": "mu"},
            "characters",
        ),
    ],
)
def test_functions_that_cannot_be_written_out(command, saved, document, functions, message):
    edit(NORMSYS, {"name": "f", "type": "custom"})(document)
    kind = {"type": "generic_function"}
    document["functions"] = [
        kind | {"name": n, "expression": text} for n, text in functions.items()
    ]
    assert message in command.refusal("fit", saved(document))


def test_an_unknown_key_is_told(command, saved, document):
    edit((*NORMSYS, "weight"), 2)(document)
    assert "The key 'weight' is unknown" in command.run("fit", saved(document)).stderr


def test_two_axes(saved, document):
    """Parameters are listed with the first axis fastest, and contents with the last."""
    axes = [{"name": "x", "edges": [0, 1, 2, 4]}, {"name": "y", "min": 0, "max": 2, "nbins": 2}]
    names = [f"g_{i}_{j}" for j in range(2) for i in range(3)]
    free = {"name": "g", "type": "shapefactor", "parameters": names}
    only = {"name": "b", "data": {"contents": [1, 2, 3, 4, 5, 6]}, "modifiers": [free]}
    channel = {"name": "model_A", "type": "histfactory_dist", "axes": axes, "samples": [only]}
    data = {
        "name": "obsData_A",
        "type": "unbinned",
        "axes": axes[::-1],
        "entries": [[0.5, 3]],
        "weights": [7],
    }
    problem = problem_of(
        pyhf_gvm.Workspace.read(saved({"distributions": [channel], "data": [data]}))
    )
    x = problem.start.copy()
    x[0, problem.index("g_2_0")] = 10
    assert problem.likelihood.response.expected(x)[0].tolist() == [1, 2, 3, 4, 50, 6]
    assert problem.data.observed[0].tolist() == [0, 0, 0, 0, 7, 0]
