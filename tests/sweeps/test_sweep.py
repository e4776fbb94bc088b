"""Sweeps from Python and from the command, and what becomes of their folders."""

import csv
import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
from helpers import DOWN, EXCITED, TS, UP, E, X
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import decay, qubit

import ro_jax as ro
from ro_jax.cli import main

STORED = Path(__file__).parents[1] / "stored_files"


def atom(rate=1.0, drive=0.0, label="e", end=1.0):
    if rate > 100:
        raise ValueError("too bright")
    eq = qubit(drive * X, [(DOWN, rate)])
    return ro.models.Model(eq, E, end * TS, {label: EXCITED, "coherence": DOWN})


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jax.devices()
    (tmp_path / "mine.py").write_text(f"import runpy\nmodel = runpy.run_path({__file__!r})['atom']")

    def run(line, code=0):
        assert main(line.split() if isinstance(line, str) else line) == code, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return run


def test_a_grid_is_labelled_compiles_once_and_merges_over_its_keys(tmp_path, compilations):
    ro.sweep(atom, {"rate": [0.7], "key": [1]}, tmp_path, ntraj=20_000)
    compilations.clear()
    study = ro.sweep(atom, {"key": range(1, 4), "rate": np.linspace(0.1, 0.4, 4)}, tmp_path, ntraj=20_000)
    assert not compilations
    data = study.to_xarray()
    assert data["expect"].dims == ("rate", "key", "observable", "time") and list(data.rate) == [0.1, 0.2, 0.3, 0.4, 0.7]
    assert data["status"].sel(rate=0.7).values.tolist() == ["done", "missing", "missing"]
    assert data["expect"].sel(rate=0.7, key=2).isnull().all()
    alone = ro.unravel(*[getattr(atom(0.3), name) for name in ("eq", "state", "ts")], None, EXCITED, 20_000, key=2)
    assert data["expect"].sel(rate=0.3, key=2, observable="e", time=1.0) == pytest.approx(alone.expect[0, -1])
    merged = study.merged().to_xarray().sel(observable="e").isel(time=slice(1, None)).real
    assert list(merged["ntraj"]) == [60_000] * 4 + [20_000]
    assert (abs(merged["expect"] - np.exp(-merged.rate * merged.time)) < 4 * merged["stderr"]).all()
    parameters = {"rate": 0.3, "drive": 0.0, "label": "e", "end": 1.0}
    assert ro.load(tmp_path / "rate=0.3,key=2.npz").parameters == parameters | {"key": 2}
    assert study.merged().result(rate=0.3).parameters == parameters


def test_the_same_call_does_only_what_is_missing_and_any_other_is_refused_by_name(tmp_path):
    def written():
        return {file.name: file.stat().st_mtime_ns for file in tmp_path.glob("*.npz")}

    ro.sweep(atom, {"rate": [1, 2, 3]}, tmp_path)
    (tmp_path / "rate=2.npz").unlink()
    before = written()
    ro.sweep(atom, {"rate": [1.0, 2.0, 3.0]}, tmp_path, ntraj=None)
    assert before.items() < written().items() and len(written()) == 3
    before = written()
    for name, model, options in [
        ("key", atom, {"key": 1}),
        ("phi", atom, {"phi": "Diffusive"}),
        ("job", atom, {"job": "steady"}),
        ("ts", atom, {"ts": [0, 1]}),
        ("precision", atom, {"precision": "single"}),
        ("equation", lambda rate: atom(rate + 0.01 * (rate == 2)), {}),
        ("observables", lambda rate: atom(rate, label="f"), {}),
    ]:
        with pytest.raises(ValueError, match=f"differs in {name}"):
            ro.sweep(model, {"rate": [4]}, tmp_path, **options)
    assert written() == before and len(ro.load(tmp_path).points) == 3


def test_kept_checkpoints_let_a_sweep_gain_trajectories(tmp_path):
    ro.sweep(atom, {"rate": [1]}, tmp_path / "twice", ntraj=4096, checkpoint=True)
    twice = ro.sweep(atom, {"rate": [1]}, tmp_path / "twice", ntraj=8192, checkpoint=True)
    xarray.testing.assert_allclose(
        twice.to_xarray(), ro.sweep(atom, {"rate": [1]}, tmp_path / "once", ntraj=8192).to_xarray()
    )


def test_a_point_that_fails_or_is_warned_of_is_recorded_and_a_mended_model_goes_on(command, tmp_path):
    line = "sweep run mine.py --over rate=1,200,8,50 --dt 0.1 -o study"
    assert "2 of the points failed" in command(line, 1)
    shown = command("status study", 1)
    assert "2 done, 0 running, 2 failed, 0 missing, 1 warned of" in shown and "dt=0.1" in shown
    assert "rate=200: ValueError: too bright" in shown and "warned   rate=8: the step" in shown
    assert json.loads((tmp_path / "study" / "rate=50.failed").read_text())["parameters"]["rate"] == 50
    with open(tmp_path / "mine.py", "a") as file:
        file.write("\nold, model = model, lambda rate: old(rate if rate < 10 else 2)")
    assert "4 done, 0 running, 0 failed" in command(line)
    with pytest.warns(RuntimeWarning, match="too bright"):
        assert ro.sweep(atom, {"rate": [200]}, "void").points[0].status == "failed"
    assert ro.sweep(atom, {"drive": [1]}, "void").points[0].status == "done"


def test_strings_ratios_and_values_that_move_together_reach_tables_and_figures(command, tmp_path):
    command(
        [
            "sweep",
            "run",
            "mine.py",
            "--over",
            "rate=0.1:10:3:log",
            "--with",
            "end = [3, 2, 1,]",
            "--over",
            "label==1+1, κ/a",
            "--phi",
            "zero",
            "-o",
            "study",
        ]
    )
    data = ro.load("study").to_xarray()
    assert list(data.rate) == [0.1, 1, 10] and list(data.end) == [3, 2, 1] and list(data.label) == ["=1+1", "κ/a"]
    last = data.isel(time_index=-1).sel(label="κ/a", observable="κ/a").real
    assert (abs(last["expect"] - np.exp(-last.rate * last.time)) < 4 * last["stderr"]).all()
    assert data["expect"].sel(label="κ/a", observable="=1+1").isnull().all()
    for _ in range(2):
        command("export study -o all.csv"), command("export study -o all.nc")
    with open("all.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 3 * 2 * 3 * 4 and (rows[0]["label"], rows[0]["observable"], rows[0]["expect_real"]) == (
        "'=1+1",
        "'=1+1",
        "1.0",
    )
    with xarray.open_dataset("all.nc") as stored:
        xarray.testing.assert_equal(stored["expect_imag"], data["expect"].imag)
    command("plot study -o map.png")
    figure = ro.plot.sweep(ro.load("study"), {"label": "κ/a", "observable": "κ/a"})
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), last["expect"])
    assert "has no value 7" in command("plot study --at rate=7 -o map.png", 2)


@pytest.mark.parametrize(
    "words, message",
    [
        ("--over rate=0:1:1001 --over drive=0:1:1000", "1,001,000, and the limit is 1,000,000"),
        ("--over rate=1,1.0", "repeats a value"),
        ("--over rate=1,2 --with drive=1", "same number of values"),
        ("--over rate=0:1:3:log", "neither may be 0"),
        ("--over rate=fast", "not a number"),
        ("--over speed=1", "takes rate, drive"),
        ("--over rate=1 --set rate=2", "both set and swept"),
        ("--over rate=1 --phi Nothing", "there is no file"),
    ],
)
def test_bad_axes_are_refused_before_anything_is_written(command, tmp_path, words, message):
    assert message in command(f"sweep run mine.py {words} -o study", 2) and not (tmp_path / "study").exists()


def test_a_huge_grid_is_refused_without_being_made(tmp_path):
    with pytest.raises(ValueError, match="limit is 1,000,000"):
        ro.sweep(atom, {"key": range(10**15)}, tmp_path)


@settings(max_examples=40)
@given(st.lists(st.text(max_size=120), min_size=1, max_size=4, unique_by=str.casefold))
def test_any_strings_get_files_of_their_own_within_the_folder(tmp_path_factory, texts):
    """A point that fails has its file without any run."""
    folder = tmp_path_factory.mktemp("strings")
    with pytest.warns(RuntimeWarning, match="too bright"):
        ro.sweep(atom, {"label": texts, "rate": [101, 102]}, folder / "study")
    files = list(folder.rglob("*.failed"))
    assert len(files) == 2 * len(texts) and all(file.parent.name == "study" and len(file.stem) < 200 for file in files)


@pytest.mark.slow
def test_each_point_learns_from_its_neighbour_and_is_sampled_with_its_own_phi(command):
    command("sweep learn phase_covariant --over kappa=3,3.2 --steps 60 --warm-start -o fits")
    fits = ro.load("fits").to_xarray()
    assert fits["after"][0] < fits["before"][0] / 2 and fits["before"][1] < fits["before"][0] / 2
    command("sweep run phase_covariant --over kappa=3,3.2 --over key=1,2 --phi fits -o runs")
    model, fit = ro.models.phase_covariant(3.2), ro.load("fits").result(kappa=3.2)
    alone = ro.unravel(model.eq, model.state, model.ts, fit.phi, model.observables, key=2)
    np.testing.assert_allclose(ro.load("runs").result(kappa=3.2, key=2).expect["x"], alone.expect["x"], atol=1e-9)
    assert "no result for kappa=4" in command(
        "sweep run phase_covariant --over kappa=4 --over key=1 --phi fits -o runs", 1
    )
    assert "is over kappa" in command("sweep run eternal --over key=1 --phi fits -o other", 2)
    command("plot fits -o fits.png"), command("export fits -o fits.csv"), command("export runs --merge -o runs.csv")


def test_each_kind_of_result_has_labels():
    eq = ro.MasterEquation(X, [(DOWN, 1.0)])
    assert ro.solve_master(decay(), E, TS, {"e": EXCITED}).to_xarray()["expect"].sel(
        observable="e", time=1.0
    ) == pytest.approx(np.exp(-1))
    assert ro.steady_state(eq, E, EXCITED, ntraj=np.inf).to_xarray()["expect"].sel(observable=0) == pytest.approx(4 / 9)
    assert ro.spectrum(eq, E, [0, 1], UP, DOWN, ntraj=np.inf).to_xarray()["stderr"].dims == ("omega",)
    assert ro.load(STORED / "format_3" / "correlation.npz").to_xarray()["expect"].dims == ("tau",)
    assert ro.load(STORED / "format_3" / "homodyne.npz").to_xarray()["currents"].dims == (
        "trajectory",
        "detector",
        "interval",
    )
    assert ro.load(STORED / "format_2" / "fit.npz").to_xarray()["history"].dims == ("update",)


def test_a_folder_of_format_3_loads_and_goes_on_from_its_checkpoints(command, tmp_path):
    shutil.copytree(STORED / "format_3" / "sweep", "old")
    data = ro.load("old").to_xarray()
    assert list(data.kappa) == [0.5, 1] and list(data.ntraj) == [1024] * 2
    np.testing.assert_array_equal(data["expect"].sel(kappa=1, observable="x"), ro.load("old/kappa=1.npz").expect["x"])
    line = "sweep run phase_covariant --over kappa=0.5,1 --times 0,1 --ntraj 2048 -o old"
    assert "does not say what it was run with" in command(line, 2)
    command(f"{line} --checkpoint")
    assert list(ro.load("old").to_xarray().ntraj) == [2048] * 2


def test_a_models_own_key_is_not_mistaken_for_the_solvers(tmp_path):
    with pytest.raises(ValueError, match="the model has an argument `key`"):
        ro.sweep(lambda key=0: atom(1 + key), {"key": [1, 2]}, tmp_path / "study")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("first, step", [(429228004229873.0, 4), (5e9, 1e-3), (1 + 1j, 1e-13)])
def test_values_that_agree_in_twelve_digits_are_points_of_their_own(tmp_path, first, step):
    def model(f):
        return atom(1 + round(abs(f - first) / step))

    values = [first, first + step, first - 2 * step]
    for part in (values[:1], values[1:], values):
        study = ro.sweep(model, {"f": part}, tmp_path, ntraj=20_000)
    assert len(study.points) == len(list(tmp_path.glob("*.npz"))) == 3
    found = [study.result(f=f).expect["e"][-1] for f in values]
    np.testing.assert_allclose(found, np.exp([-1, -2, -3]), atol=0.015)


def test_a_complex_value_that_format_4_holds_as_text_is_the_same_point(tmp_path):
    def model(z):
        return atom(abs(z))

    ro.sweep(model, {"z": [1j / 3]}, tmp_path, ntraj=20_000)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    old = {"version": 4, "axes": [{"names": ["z"], "values": [["0+0.333333333333j"]]}]}
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | old))
    study = ro.sweep(model, {"z": [1j / 3, 2j]}, tmp_path, ntraj=20_000)
    assert len(study.points) == len(list(tmp_path.glob("*.npz"))) == 2
    found = [study.result(z=z).expect["e"][-1] for z in (1j / 3, 2j)]
    np.testing.assert_allclose(found, np.exp([-1 / 3, -2]), atol=0.015)


def test_values_that_differ_by_rounding_are_one_point(tmp_path):
    ro.sweep(atom, {"drive": [0.1, np.pi / 8]}, tmp_path, ntraj=20_000)
    study = ro.sweep(atom, {"drive": [-1, np.linspace(-1, 1, 21)[11], np.arctan(1) / 2]}, tmp_path, ntraj=20_000)
    assert [point.name for point in study.points] == ["drive=-1", "drive=0.1", "drive=0.392699081699"]
    assert study.result(drive=0.392699081699).parameters["drive"] == np.pi / 8


@pytest.mark.parametrize("stale", [1, 6, 10])
def test_a_model_that_has_changed_elsewhere_is_refused_at_any_point(tmp_path, stale):
    rates = np.ones(12)
    model, over = (lambda i: atom(rates[i])), {"i": range(12)}
    ro.sweep(model, over, tmp_path, ntraj=1000)
    rates[stale] = 1.01
    with pytest.raises(ValueError, match="differs in equation"):
        ro.sweep(model, over, tmp_path, ntraj=1000)


@pytest.mark.parametrize("damage", ["cut short", "changed"])
def test_status_reports_a_damaged_point(command, damage):
    command("sweep run mine.py --over rate=1,2 --ntraj 1000 -o study")
    contents = bytearray((file := Path("study/rate=2.npz")).read_bytes())
    contents[contents.index(b"expect.npy") + 200] ^= 1
    file.write_bytes(contents[:3000] if damage == "cut short" else contents)
    shown = command("status study", code=1)
    assert "1 done" in shown and "1 failed" in shown and "rate=2.npz is damaged" in shown


@pytest.mark.parametrize(
    "line, own", [("export study -o lab.csv", b"t,stderr\n1,2\n"), ("plot study -o lab.pdf", b"%PDF")]
)
def test_only_a_table_or_a_figure_that_we_wrote_is_replaced(command, line, own):
    command("sweep run mine.py --over rate=1,2 --ntraj 1000 -o study")
    (file := Path(line.split()[-1])).write_bytes(own)
    assert "that ro-jax wrote" in command(line, code=2) and file.read_bytes() == own
    file.unlink()
    command(line), command(line)
    file.write_bytes(edited := file.read_bytes() + b"a note\n")
    assert "has been changed" in command(line, code=2) and file.read_bytes() == edited


def test_a_missing_extra_is_named(command, monkeypatch):
    command("run mine.py --ntraj 1000 -o run.npz")
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    assert '".[xarray]"' in command("export run.npz -o run.nc", code=1)
