"""The Python twins of the commands, and what is promised of them."""

import dataclasses
import inspect
import json
import re

import click
import numpy as np
import pytest
import xarray

import tircal_stream as tc
from tircal_stream.cli import tircal as command_group
from tircal_stream.pipeline import options

PUBLIC = [getattr(module, name) for module in (tc, tc.lab) for name in module.__all__]
TWINS = {"instrument": tc.load_instrument, "score": tc.lab.score, "map": tc.map_frames}
ONLY_FOR_THE_TERMINAL = {"as_json", "quiet", "fail_on", "template"}


def commands():
    for name, command in command_group.commands.items():
        if name == "lab":
            for inner, each in command.commands.items():
                yield each, getattr(tc.lab, inner.replace("-", "_"))
        elif name == "archive":
            for inner, each in command.commands.items():
                yield each, getattr(tc, f"archive_{inner}")
        else:
            yield command, TWINS.get(name) or getattr(tc, name)


@pytest.mark.parametrize(
    ("command", "twin"), [*commands()], ids=lambda each: getattr(each, "name", "")
)
def test_every_flag_is_a_parameter_of_the_twin(command, twin):
    parameters = command.get_params(click.Context(command))
    flags = {
        each.name for each in parameters if isinstance(each, click.Option) and each.expose_value
    }
    assert flags - ONLY_FOR_THE_TERMINAL <= set(inspect.signature(twin).parameters)


@pytest.mark.parametrize(
    "function", [*filter(inspect.isfunction, PUBLIC)], ids=lambda f: f.__name__
)
def test_every_parameter_is_typed_and_explained(function):
    signature = inspect.signature(function)
    explained = re.findall(r"^ {4}(\w+): ", inspect.getdoc(function), re.MULTILINE)
    assert explained == list(signature.parameters)
    assert all(each.annotation is not each.empty for each in signature.parameters.values())
    assert signature.return_annotation is not signature.empty


@pytest.mark.parametrize(
    "kind", [*filter(dataclasses.is_dataclass, PUBLIC)], ids=lambda k: k.__name__
)
def test_every_attribute_of_a_result_is_explained(kind):
    explained = re.findall(r"^ {4}(\w+): ", inspect.getdoc(kind), re.MULTILINE)
    assert explained == [each.name for each in dataclasses.fields(kind) if each.name[0] != "_"]


@pytest.mark.parametrize("function", [tc.calibrate, tc.batch, tc.iter_scans, tc.open_dataset])
def test_the_signatures_follow_the_declared_options(function):
    writes = function in (tc.calibrate, tc.batch)
    parameters = inspect.signature(function).parameters
    expected = [name for name, option in options.DECLARED.items() if writes or option.in_memory]
    of_xarray = inspect.signature(xarray.open_dataset).parameters
    assert set(parameters) - {"raw", "inputs", "out", "on_item", *of_xarray} == set(expected)
    defaults = {name: parameters[name].default for name in expected}
    assert options.parse_options(**defaults) == options.DEFAULTS


@pytest.mark.parametrize("error", [tc.InputError, TypeError])
def test_a_misspelt_keyword_gets_a_suggestion(error):
    with pytest.raises(error, match="Did you mean 'workers'"):
        tc.calibrate("raw", "out", worker=2)


def test_a_granule_from_start_to_end(tmp_path, tircal):
    calls = []
    [raw] = tc.synth(
        tmp_path / "raw", scans=2, columns=30, progress=lambda *done: calls.append(done)
    )
    assert calls[-1][0] == calls[-1][1]
    assert (tc.info(raw).kind, tc.info(raw).columns, tc.info(raw).verdict) == ("raw", 30, None)
    out = tmp_path / "out"
    tc.calibrate(raw, out)
    assert tc.verify(out).to_dict() == tircal("verify", out, "--json").json
    assert json.loads(json.dumps(tc.info(out).to_dict())) == tircal("info", out, "--json").json
    assert tc.export(out, tmp_path / "out.nc").read_bytes().startswith(b"\x89HDF")
    assert tc.quicklook(out, tmp_path / "out.png", bands=["TIR4"]).read_bytes()[1:4] == b"PNG"
    with pytest.raises(tc.InputError, match="Give --format"):
        tc.export(out, tmp_path / "out.h5")
    (out / "radiance/c/0/0/0").unlink()
    assert tc.verify(out).faults == {"radiance/c/0/0/0": "missing"}


def test_the_laboratory_from_start_to_end(tmp_path):
    (tmp_path / "i.toml").write_text(
        'name = "c"\nkind = "frame"\ndetectors = 48\n[[bands]]\nname = "b"\nwavelength = 11'
    )
    camera = {"instrument": tmp_path / "i.toml", "columns": 64}
    [series] = tc.synth(tmp_path / "series", layout="series", scans=15, **camera)
    fit = tc.lab.fit(series, tmp_path / "first", instrument=camera["instrument"])
    assert np.nanmax([abs(point.accuracy) for point in fit.bands["b"].setpoints]) < 0.5
    assert tc.verify(fit.output).ok

    scenes = [
        tc.synth(tmp_path / str(k), scans=20, temperature=k, settings={"ageing": 0.01}, **camera)[0]
        for k in (285, 320)
    ]
    renewal = tc.lab.renew(fit.output, *scenes, tmp_path / "second")
    assert renewal.bands["b"].scene_temperatures == pytest.approx([285, 320], abs=0.3)

    out = tmp_path / "out"
    tc.calibrate(scenes[1], out, instrument=camera["instrument"], calibration=renewal.output)
    np.save(tmp_path / "reference.npy", np.full((12, 16), 321.0))
    line = tc.lab.crosscal(out, tmp_path / "reference.npy", output=tmp_path / "third").bands["b"]
    assert (line.bias_before, line.bias_after) == pytest.approx((-1, 0), abs=0.2)

    chunk = tmp_path / "third/gain_map/c/0/0/0/0"
    chunk.write_bytes(chunk.read_bytes()[:-9])
    assert not tc.verify(tmp_path / "third").ok
