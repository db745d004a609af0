"""Programs on disk: a hit is the same program, any change misses, and no fault is an error."""

import collections
import dataclasses
import errno
import os
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from jaxstop.compiling import folder, kept, key, source
from jaxstop.console import progress
from jaxstop.execution import programs
from jaxstop.execution.job import Job
from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels.lanes import lane_layout

KEY, OTHER = "a" * 64, "b" * 64
RULE = js.FixedSample(100, variance=js.BatchMeans(2))
on_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="only the CPU's are kept")
with_owners = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSTOP_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def compiles(name=KEY, function=lambda x: 2 * x):
    """Whether it had to, to get a program that works."""
    built, x = [], np.eye(2, dtype=np.float32)

    def build():
        built.append(True)
        return jax.jit(function).lower(x).compile()

    np.testing.assert_array_equal(kept.kept(name, jax.devices()[0], build)(x), function(x))
    return bool(built)


def chain(step):
    return js.Markov(lambda key: 0.0, step, truth=0)


def key_of(model, rule=RULE, options=None, **settings):
    with engine_settings():
        return key.key_of(options, Job(model, rule, 1.0, **settings).design().plan)


@on_cpu
@pytest.mark.extended
def test_a_new_process_compiles_nothing_and_gets_the_same_table(python, place):
    code = (
        "import jax, jaxstop as js, collections\n"
        "seen = []\n"
        "jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **k: seen.append(e))\n"
        "State = collections.namedtuple('State', 'x')\n"
        "def step(key, s): return State(s.x / 2 + jax.random.normal(key)), s.x\n"
        "model = js.Markov(lambda key: State(0.0), step, truth=0)\n"
        "print(js.run(model, js.GlynnWhitt(min_time=100), eps=0.1))\n"
        "count = sum('backend_compile' in event for event in seen)\n"
        "print(count, jax.config.jax_compilation_cache_dir)"
    )
    settings = {"JAXSTOP_CACHE": str(place), "JAX_COMPILATION_CACHE_DIR": ""}
    first, again = (python("-c", code, **settings).splitlines() for _ in range(2))
    assert first[0] == again[0] and first[1][0] != "0" and again[1] == "0 "


def test_kept_shapes_are_those_of_this_model_whatever_holds_its_state(place):
    def layouts(make, read):
        model = js.Markov(lambda key: make(0.0), lambda key, s: (s, read(s)), truth=0)
        with engine_settings():
            plan = Job(model, RULE, 1.0).design().plan
            return lane_layout(plan), *(kept.kept_shapes(lane_layout, plan) for _ in range(2))

    one, other = (collections.namedtuple(name, "x") for name in ("One", "Other"))
    for make, read in [
        (lambda x: {"a": x}, lambda s: s["a"]),
        (lambda x: {"b": x}, lambda s: s["b"]),
        (lambda x: (x,), lambda s: s[0]),
        (one, lambda s: s.x),
        (other, lambda s: s.x),
    ]:
        traced, first, again = map(jax.tree.flatten, layouts(make, read))
        assert traced == first == again
    assert len(list(place.iterdir())) == 3


def test_the_key_follows_the_program_and_not_its_numbers():
    def model(phi, noise=jax.random.normal):
        return chain(lambda key, x: (phi * x + noise(key), x))

    assert key_of(model(0.5)) == key_of(model(0.9), seed=1, confidence=0.9) is not None
    others = [
        key_of(model(0.5)),
        key_of(model(0.5, jax.random.exponential)),
        key_of(chain(lambda key, x: (0.5 * x - jax.random.normal(key), x))),
        key_of(model(0.5), js.FixedSample(100, variance=js.BatchMeans(4))),
        key_of(model(0.5), js.Auto()),
        key_of(model(0.5), js.Auto()._changed(_tuning=js.Auto._tuning.__class__(white=0.3))),
        key_of(model(0.5), options={"xla_cpu_prefer_vector_width": 256}),
        key_of(model(0.5), warmup=10),
        key_of(model(0.5), target=js.FunctionOfMeans(jnp.sin)),
        key_of(model(0.5), target=js.FunctionOfMeans(jnp.cos)),
        key_of(js.IID(stats.norm())),
        key_of(js.IID(stats.expon())),
    ]
    assert None not in others and len(set(others)) == len(others)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(key, "SOURCE", "another"),
        lambda patch: patch.setattr(key, "processor", lambda: "without AVX-512"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setenv("JAXSTOP_NATIVE", "0"),
        lambda patch: (
            patch.setattr("jaxlib.__version__", "9"),
            patch.setattr(key, "_LIBRARIES", key.libraries()),
        ),
    ],
    ids=["source", "processor", "flags", "native", "jaxlib"],
)
def test_a_change_around_the_program_misses(change, monkeypatch):
    before = key_of(js.AR1(0.5))
    change(monkeypatch)
    assert key_of(js.AR1(0.5)) not in (before, None)


def test_so_does_a_setting_of_jaxs_or_an_edit_of_our_source(tmp_path):
    with jax.default_matmul_precision("highest"):
        assert (changed := key_of(js.AR1(0.5)))
    assert key_of(js.AR1(0.5)) != changed
    (file := tmp_path / "inner" / "code.py").parent.mkdir()
    digests = {(file.write_text(text), key.source_digest(tmp_path)) for text in ("a=1", "a=2")}
    assert len(digests) == 2
    features = np._core._multiarray_umath.__cpu_features__
    assert all(name in key.processor() for name in features)


def test_what_cannot_be_described_has_no_key():
    def step(key, x):
        return jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), float), x), x

    assert key_of(chain(step)) is None
    assert key.key_of(lambda: 0, []) is None
    assert key.key_of(dataclasses.make_dataclass("Mine", [])(), []) is None


@on_cpu
def test_an_entry_is_private_and_is_used_again(place):
    assert [compiles(), compiles(), compiles(OTHER), compiles(None)] == [True, False, True, True]
    if hasattr(os, "getuid"):
        assert {path.stat().st_mode & 0o077 for path in (place, *place.iterdir())} == {0}


@on_cpu
def test_a_program_that_calls_a_library_is_not_kept(place):
    assert compiles(function=jnp.linalg.cholesky) and not list(place.iterdir())


@on_cpu
@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "another's"])
def test_a_damaged_entry_is_compiled_again(place, damage):
    compiles(), compiles(OTHER, lambda x: 3 * x)
    whole = (path := place / f"{KEY}.program").read_bytes()
    path.write_bytes(
        {
            "cut": whole[:-9],
            "flipped": whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:],
            "empty": b"",
            "another's": (place / f"{OTHER}.program").read_bytes(),
        }[damage]
    )
    assert [compiles(), compiles()] == [True, False]


@on_cpu
@with_owners
@pytest.mark.parametrize("exposed", ["", f"{KEY}.program"])
def test_what_others_can_write_to_is_not_loaded(place, exposed):
    compiles()
    (place / exposed).chmod(0o775)
    assert compiles()


def test_a_full_disk_a_home_that_cannot_be_written_or_off_means_a_compile(place, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert compiles() and compiles() and not list(place.iterdir())
    (place / "file").touch()
    monkeypatch.chdir(place)
    for chosen in (place / "file" / "inside", "off"):
        monkeypatch.setenv("JAXSTOP_CACHE", str(chosen))
        assert compiles() and compiles()
    assert os.listdir(place) == ["file"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other places")
def test_by_default_it_is_in_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXSTOP_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert folder.folder() == tmp_path / "jaxstop"


def test_the_least_recently_used_go_and_other_files_stay(place, monkeypatch):
    monkeypatch.setattr(folder, "MOST_BYTES", 3500)
    (folder.folder() / "mine.txt").write_bytes(bytes(9000))
    for age, name in enumerate("abc"):
        folder.write(place, name * 64, bytes(1000))
        os.utime(place / f"{name * 64}.program", (age, age))
    folder.read(place, KEY)
    folder.write(place, "d" * 64, bytes(1000))
    assert sorted(name[0] for name in os.listdir(place)) == ["a", "c", "d", "m"]


@pytest.mark.extended
def test_without_native_kernels_the_results_are_the_same(monkeypatch):
    def estimates():
        return js.coverage(js.AR1(0.5), RULE, eps=1, replications=20)[0].estimates

    expected = estimates()
    monkeypatch.setenv("JAXSTOP_NATIVE", "0")
    np.testing.assert_allclose(estimates(), expected, rtol=1e-5)
    assert not next(reversed(programs._cache.values())).native


@pytest.mark.parametrize("asked", [None, False])
def test_a_long_compile_is_announced_on_a_terminal(asked, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    with progress.progress_bar(asked, 1, 0), progress.compiling_notice():
        assert any(t.name == "jaxstop-notice" for t in threading.enumerate()) == (asked is None)
    assert ("Compiling" in capsys.readouterr().err) == (asked is None)


def _queue(rate, room, scale):
    def step(key, x):
        arrivals = jax.random.poisson(key, rate)
        x = jnp.clip(x + arrivals - 3, 0, room)
        return x, jnp.where(x > 1, x / scale, 0.5)

    return js.Markov(lambda key: 0, step, truth=0)


@pytest.mark.extended
def test_a_sweep_over_numbers_in_a_step_or_a_target_compiles_once():
    def engines(rate, room, scale, power):
        target = js.FunctionOfMeans(lambda mean: scale * mean + power)
        js.coverage(_queue(rate, room, scale), RULE, eps=1, target=target, replications=4)
        return id(next(reversed(programs._cache.values())))

    settings = [(2.0, 5, 1.0, 0.0), (0.5, 1, 2.0, 1.0), (30.0, 50, 0.5, 0.5), (1.0, 3, 3.0, 3.0)]
    assert len({engines(*one) for one in settings}) == 1
    rows = js.coverage(
        [_queue(50.0, 7, scale) for scale in (1.0, 4.0)], RULE, eps=1, replications=4
    )
    assert [row.estimates[0] for row in rows] == pytest.approx([7, 7 / 4])


@on_cpu
def test_a_stored_program_that_fails_when_it_is_run_is_compiled_again(place, monkeypatch):
    from jax.experimental import serialize_executable

    def without_kernels(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function fusion not found")

    compiles()
    with monkeypatch.context() as patch:
        patch.setattr(serialize_executable, "deserialize_and_load", lambda *_: without_kernels)
        assert compiles()
    assert not compiles()


@on_cpu
@pytest.mark.extended
def test_jaxs_own_cache_does_not_spoil_ours(python, tmp_path):
    code = "import jaxstop as js; print(js.run(js.AR1(0.5), js.Sectioning(), eps=0.1))"
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    found = {python("-c", code, JAXSTOP_CACHE=str(tmp_path / name), **theirs) for name in "aabb"}
    assert len(found) == 1 and "converged" in found.pop()


@pytest.mark.extended
def test_only_speed_depends_on_experimental_and_private_names(python):
    code = (
        "import sys, jax, numpy, scipy.special\n"
        "for name in ('serialize_executable', 'xla_metadata'):\n"
        "    sys.modules[f'jax.experimental.{name}'] = None\n"
        "del numpy._core._multiarray_umath.__cpu_features__\n"
    )
    job = "import jaxstop as js; print(js.run(js.AR1(0.5), js.Sectioning(), eps=0.1))"
    assert python("-c", code + job) == python("-c", job)


def test_every_setting_is_in_the_key_unless_it_is_known_to_be_harmless(monkeypatch):
    before, values = key_of(js.AR1(0.5)), jax.config.values
    with jax.log_compiles():
        assert key_of(js.AR1(0.5)) == before
    for name in ("jax_accurate_logistic", "jax_cache_of_the_future"):
        keys = set()
        for value in (False, True):
            monkeypatch.setattr(type(jax.config), "values", values | {name: value})
            keys.add(key_of(js.AR1(0.5)))
        assert len(keys) == 2


def test_no_program_is_kept_once_our_source_has_changed_under_the_process(tmp_path, monkeypatch):
    (tmp_path / "rules").mkdir()
    (file := tmp_path / "rules" / "late.py").write_text("a = 1")
    monkeypatch.setattr(source, "FOLDERS", [str(tmp_path)])
    monkeypatch.setattr(source, "_AT_IMPORT", source.stamps(str(tmp_path)))
    assert key_of(js.AR1(0.5))
    file.write_text("a = 12")
    assert key_of(js.AR1(0.5)) is None
