"""A model as stated: its file, its Python form and every fault in either."""

import json
import tomllib

import pytest

from qjax import Gamma, InputError, Model, Station, load_model
from qjax.model import reader

TEXT = """\
# A clinic
classes = ["mild", "sévère"]
observed_fraction = 0.4
rate_prior = { shape = 2, rate = 1 }
rate_order = [["ward", "desk"]]
window_start = 09:00:00

[stations.desk]
servers = 2
shared_rate = true
[stations.lab]
discipline = "ps"
[stations.ward]

[routes]
entry = "desk"
"desk:mild" = ["exit", "lab"]
"desk:sévère" = { lab = 0.5, ward = 0.5 }
lab = ["exit", "desk@again:sévère"]
"desk@again" = "ward"
ward = "exit"
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "model.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_model(path)

    return load


def test_a_file_and_python_state_the_same_model(load):
    content = tomllib.loads(TEXT)
    content["rate_prior"] = Gamma(shape=2, rate=1)
    content["stations"] = {
        "desk": Station(servers=2, shared_rate=True),
        "lab": Station(discipline="PS"),
        "ward": Station(),
    }
    assert load(TEXT) == Model(**content)
    assert load(TEXT).stations["desk"].servers == 2


def test_a_model_survives_json(load, models):
    for model in (load(TEXT), *map(load_model, models.glob("*.toml"))):
        plain = json.loads(json.dumps(model.to_dict()))
        assert Model.from_dict(plain).to_dict() == plain == model.to_dict()


SAVED = {
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a bom": TEXT.encode("utf-16-le"),
    "utf-16 big-endian": TEXT.encode("utf-16-be"),
    "windows-1252": TEXT.encode("cp1252"),
    "no-break spaces": TEXT.replace("= ", "=\u00a0"),
    "curly quotes": TEXT.replace('"ps"', "\u201cps\u201d"),
    "code fence": f"```toml\n{TEXT}```\n",
    "full-width keyword": TEXT.replace('"ps"', '"\uff50\uff53"'),
    "a whole number with a point": TEXT.replace("servers = 2", "servers = 2.0"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_editors_save_it(load, way):
    assert load(SAVED[way]) == load(TEXT)


def test_typography_inside_a_valid_file_is_kept(load):
    name = "\u201cmild\u201d"
    assert load(TEXT.replace("mild", name)).classes[0] == name


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.4", "0,4", "decimal point"),
        ('"desk:mild"', "desk:mild", "line 17"),
        ("servers = 2", "servers = 2\nservers = 3", "only once"),
        ("observed_fraction", "observed_fracton", "Did you mean 'observed_fraction'"),
        ("0.4", "1.5", "observed_fraction must be from 0 to 1, not 1.5"),
        ("0.4", "nan", "must be a number"),
        ("0.4", '"some"', "or \"unknown\", not 'some'"),
        ('["mild", "sévère"]', '"mild"', "classes must be a list"),
        ('["mild", "sévère"]', "[]", "classes is empty"),
        ('["mild", "sévère"]', '["mild", "mild"]', "'mild' twice"),
        ('["mild", "sévère"]', "[1.5]", "1.5, which is not a name"),
        ("{ shape = 2, rate = 1 }", "2", "rate_prior must be a table"),
        ("shape = 2, ", "", "needs both parts"),
        ("shape = 2", "shape = 0", "rate_prior.shape must be a finite number above 0"),
        ("rate = 1 ", "scale = 1 ", "unknown key 'scale'"),
        ('[["ward", "desk"]]', '["ward", "desk"]', "list of chains"),
        ('[["ward", "desk"]]', '[["wart", "desk"]]', "Did you mean 'ward'"),
        ("window_start = 09:00:00", 'time_unit = "mins"', "Did you mean 'min'"),
        ("window_start = 09:00:00", 'time_unit = ""', "time_unit cannot be ''"),
        ("09:00:00", "inf", "window_start must be finite"),
        ("09:00:00", "5\nwindow_end = 5", "must be later"),
        ("[stations.ward]", "[stations.exit]", "cannot be called 'exit'"),
        ("[stations.ward]", '[stations."a:b"]', "cannot be called 'a:b'"),
        ("servers = 2", "server = 2", "stations.desk has the unknown key 'server'"),
        ("servers = 2", "servers = 0", "stations.desk.servers must be a whole number"),
        ("servers = 2", "servers = 1.5", "not 1.5"),
        ("servers = 2", "servers = true", "not True"),
        ("servers = 2", 'servers = "2"', "without quotes"),
        ("servers = 2", "servers = { column = 3 }", 'column = "NAME"'),
        ("servers = 2", "rate = -1", "stations.desk.rate must be"),
        ("servers = 2", "rate = { mild = 1 }", "shared_rate and a rate for each class"),
        ("servers = 2", "rate_bounds = [1]", "[low, high]"),
        ("servers = 2", "rate_bounds = [2, 1]", "low < high"),
        ("servers = 2", 'priority = ["mild"]', 'Add discipline = "priority"'),
        ("= true", '= "yes"', "true or false"),
        ('"ps"', '"fifo"', "stations.lab.discipline cannot be 'fifo'"),
        ('"ps"', '"priority"', "needs `priority`"),
        ('entry = "desk"', "", "no entry"),
        ('entry = "desk"', 'entry = "exit"', "straight to exit"),
        ('entry = "desk"', 'entry = "dusk"', "unknown station 'dusk'. Did you mean 'desk'"),
        ('entry = "desk"', '"entry@x" = "desk"', "'entry@x' is not allowed"),
        ('entry = "desk"', 'entry = "desk:"', "lacks a class"),
        ('ward = "exit"', 'ward = "exit:mild"', "is not allowed"),
        ('ward = "exit"', 'ward = "exit"\n"ward " = "exit"', "given twice"),
        ('ward = "exit"', 'ward = ["lab:mild", "lab: mild"]', "one destination twice"),
        ('ward = "exit"', "ward = []", "is empty"),
        ("ward = 0.5", "ward = 0.4", "sum to 0.9"),
        ("lab = 0.5, ward = 0.5", "lab = 1.5, ward = -0.5", "from 0 to 1"),
        ('ward = "exit"', 'ward = "exit"\n[values]\narrival_rates = 1', "'arrival_rate'"),
        ('ward = "exit"', 'ward = "exit"\nobserved_fraction = 1', "below [routes], where it"),
        ("servers = 2", 'time_unit = "h"', "time_unit is below [stations.desk]"),
        ("0.4", ".4", "plain decimal"),
        ("0.4", "40%", "plain decimal"),
        ("= true", "= True", "in lower case"),
        ("09:00:00", "9:00", "Put a time in quotes"),
        ("[stations.ward]", "[stations.day ward]", '[stations."front desk"]'),
        ("servers = 2", "servers = 1" + "0" * 400, "too many digits"),
        ("servers = 2", "servers = 1" + "0" * 5000, "too long"),
        ("servers = 2", "servers = " + "[" * 5000, "not valid TOML"),
        (TEXT, "", "[stations] is missing"),
        (TEXT[TEXT.index("[routes]") :], "", "[routes] is missing"),
    ],
    ids=lambda text: text[:24],
)
def test_a_fault_names_the_file_and_the_key(load, old, new, words):
    with pytest.raises(InputError) as caught:
        load(TEXT.replace(old, new))
    assert "model.toml: " in str(caught.value)
    assert words in str(caught.value)


def test_thirds_may_be_rounded(load):
    thirds = "lab = 0.333333, ward = 0.333333, exit = 0.333333"
    shares = load(TEXT.replace("lab = 0.5, ward = 0.5", thirds)).routes["desk:sévère"]
    assert list(shares.values()) == pytest.approx([1 / 3] * 3, abs=1e-15)


def test_the_limits(load, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="501 stations"):
        Model(stations={f"s{n}": {} for n in range(501)}, routes={"entry": "s0"})
    with pytest.raises(InputError, match="cannot be read"):
        load_model(tmp_path / "absent.toml")
    monkeypatch.setattr(reader, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="too large"):
        load(TEXT)


def test_what_may_stand_for_a_model(load, tmp_path):
    assert reader.as_model(load(TEXT).to_dict()).routes == load(TEXT).routes
    (tmp_path / "log.csv").write_text("arrival,departure\n1,2\n")
    with pytest.raises(InputError, match="named like a log"):
        reader.as_model(tmp_path / "log.csv")
    with pytest.raises(InputError, match="must be a Model or the path"):
        reader.as_model(None)
