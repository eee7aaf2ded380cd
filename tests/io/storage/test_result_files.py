import dataclasses
import enum
import errno
import io
import json
import os
import sys
import types
import zipfile
from collections import Counter
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

import jaxest as jx
from jaxest._io.storage import classes, migrations
from jaxest._result import Result
from jaxest._stored import stored_as, stored_name


class Parcel(Result):
    content: Any
    problem: Any = eqx.field(default=None, metadata={"stored": False})
    labels: list = eqx.field(default_factory=list)

    def to_frame(self):
        return pd.DataFrame(self.content)

    def reattach(self, problem):
        return dataclasses.replace(self, problem=problem)


class Colour(enum.IntEnum):
    RED = 1
    BLUE = 2


class Pair(NamedTuple):
    left: Any
    right: Any = 0


@dataclasses.dataclass(frozen=True, slots=True)
class Box:
    size: Any


@pytest.fixture(scope="module", autouse=True)
def own_classes():
    """Only jaxest's own classes are stored, so these join the package for a while."""
    module = types.ModuleType("jaxest._examples")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, module.__name__, module)
        for cls in (Parcel, Colour, Pair, Box):
            cls.__module__ = module.__name__
            setattr(module, cls.__name__, cls)
        yield module


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("results") / "result.jaxest"


def round_trip(value, path):
    Parcel(value).save(path)
    return jx.load(path).content


def assert_same(a, b):
    assert type(a) is type(b)
    if isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True, check_index_type=True)
        assert a.attrs == b.attrs
    elif isinstance(a, pd.Series):
        pd.testing.assert_series_equal(a, b, check_exact=True)
    elif isinstance(a, jx.Data):
        assert_same(vars(a), vars(b))
    elif isinstance(a, np.ndarray):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        assert_same(*(x.tolist() if a.dtype == object else x.tobytes() for x in (a, b)))
    elif isinstance(a, dict):
        assert_same(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        assert a == b if isinstance(a, set | frozenset) else repr(a) == repr(b)


def rewrite(path, change, **members):
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    change(manifest := json.loads(files["manifest.json"]))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (files | members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


dtypes = st.sampled_from(["?", "i1", "u8", "f2", "f4", ">f8", "c16", "M8[s]"]).map(np.dtype)
texts = st.sampled_from(["", "nan", "type", '"\\\n\0', "é🐇", "\udc80"])
keys = st.none() | st.booleans() | st.integers() | texts | st.tuples(st.integers())
leaves = (
    keys
    | st.floats()
    | st.complex_numbers()
    | st.sampled_from(Colour)
    | dtypes.flatmap(npst.from_dtype)
    | npst.arrays(dtypes, npst.array_shapes(min_dims=0, min_side=0, max_side=3))
)
values = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner)
        | st.lists(inner).map(tuple)
        | st.dictionaries(keys, inner)
        | st.builds(Pair, inner, inner)
    ),
    max_leaves=10,
)


@settings(max_examples=60)
@given(value=values)
def test_any_nesting_of_plain_values_comes_back_exactly(value, path):
    assert_same(round_trip(Box(value), path).size, value)  # JAX cannot sort mixed keys.


FRAME = pd.DataFrame(
    {
        "nll": [0.1, np.nan, -np.inf],
        "status": ["ok", None, "=1"],
        "words": pd.Series(["a", "b", "c"], dtype=object),
        "parameters": [("a", "b"), ("a", "c"), ()],
        "start": [{"k": np.float64(1)}, {}, pd.NA],
        "count": pd.array([2**60 + 1, None, 3], dtype="Int64"),
        "flag": pd.array([True, None, False], dtype="boolean"),
        "text": pd.array(["a", None, ""], dtype="string"),
        "cause": pd.Categorical(["b", None, "a"], categories=["b", "a", "c"], ordered=True),
        "when": pd.to_datetime(["2020-01-01", None, "2021-01-01"]),
        7: np.arange(3, dtype=np.int8),
    }
)
FRAME.attrs["level"] = 0.95
DATA = jx.Data(
    [0, 1, np.inf],
    {"x": [1, np.nan, 3], "dose": [1, 1, 2]},
    experiment=["a", "a", "b"],
    errors={"x": 0.5},
    censored={"x": [-1, 0, 0]},
    optional=["dose"],
    time_name="day",
    row_numbers=[2, 3, 5],
)
EXAMPLES = {
    "frame": FRAME,
    "shuffled": FRAME.iloc[[2, 0, 0]],
    "text index": FRAME.set_index("status"),
    "two-level index": FRAME.set_index(["cause", 7]),
    "tuple index": FRAME.set_index("parameters"),
    "repeated column": FRAME[["nll", "nll"]].rename_axis(columns="what"),
    "no rows": FRAME.iloc[:0],
    "no columns": FRAME[[]],
    "empty": pd.DataFrame(),
    "series": FRAME["words"],
    "data": DATA,
    "labels": np.array(["é", "abc"]),
    "objects": np.array([[None, (1, 2)], ["a", 1.5]], dtype=object),
    "others": [
        Box(-0.0),
        Counter("aab"),
        {1, "a"},
        Fraction(1, 3),
        np.longdouble(1) / 3,
        np.str_("a"),
    ],
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_tables_and_records_come_back_exactly(name, path):
    assert_same(round_trip(EXAMPLES[name], path), EXAMPLES[name])


def test_jax_arrays_come_back_as_numpy_arrays(path):
    assert_same(round_trip(jax.device_put(np.eye(2)), path), np.eye(2))


def test_a_live_field_is_left_out_and_can_be_reattached(path):
    Parcel(1, problem=lambda: None).save(path)
    assert jx.load(path).problem is None
    assert jx.load(path, problem="live").problem == "live"
    assert jax.tree.leaves(jx.load(path)) == [1]


def test_the_manifest_is_plain_json_with_the_versions(path):
    Parcel(float("nan")).save(path)
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read("manifest.json"), parse_constant=pytest.fail)
    assert (manifest["format"], manifest["version"]) == ("jaxest result", migrations.VERSION)
    assert manifest["versions"]["jax"] == jax.__version__
    assert manifest["versions"]["jaxest"] == jx.__version__


@dataclasses.dataclass
class Foreign:
    x: int = 0


@pytest.mark.parametrize(
    "value",
    [len, Foreign(), np.ma.array([1]), np.zeros(1, jax.numpy.bfloat16), pd.Period("2020")],
    ids=lambda value: type(value).__name__,
)
def test_an_unstorable_value_is_named_and_nothing_is_written(value, tmp_path):
    with pytest.raises(jx.InputError, match=r"Parcel.content\['a'\]\[1\]"):
        Parcel({"a": (0, value)}).save(tmp_path / "result")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["result.jaxest", "result.csv"])
def test_an_existing_file_survives_a_full_disk(name, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Parcel([1]).save(path := tmp_path / name)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=f"No space.*{name}"):
        Parcel([2]).save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_saving_makes_folders_and_keeps_links_and_permissions(tmp_path):
    Parcel(1).save(target := tmp_path / "new" / "result")
    target.chmod(0o600)
    (link := tmp_path / "link").symlink_to(target)
    Parcel(2).save(link)
    assert (jx.load(target).content, target.stat().st_mode & 0o777) == (2, 0o600)
    with pytest.raises(jx.InputError, match="folder"):
        Parcel(1).save(tmp_path)


def test_damage_anywhere_is_refused_or_harmless(path):
    Parcel(value := [np.arange(5.0), "text"]).save(path)
    whole = path.read_bytes()
    for at in range(0, len(whole), 5):
        path.write_bytes(whole[:at])
        with pytest.raises(jx.InputError, match="truncated"):
            jx.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            assert_same(jx.load(path).content, value)
        except jx.InputError as error:
            assert path.name in str(error)


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=[1])
    Parcel([1]).save(tmp_path / "table.csv")
    for name in ("arrays.npz", "table.csv"):
        with pytest.raises(jx.InputError, match="not a jaxest result"):
            jx.load(tmp_path / name)
    with pytest.raises(jx.InputError, match="Cannot read"):
        jx.load(tmp_path / "absent")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(version=migrations.VERSION + 1), "newer.*Upgrade"),
        (lambda m: m.update(version="1"), "damaged"),
        (lambda m: m.update(result=3), "holds no result"),
        (lambda m: m["result"].update({"class": "this.s"}), "no class 'this.s'"),
        (lambda m: m["result"].update({"class": "ThreadPoolExecutor"}), "no class 'Thread"),
        (lambda m: m["result"]["fields"].update(novel=1), "no field 'novel'"),
        (lambda m: m["result"]["fields"].update(problem=1), "no field 'problem'"),
        (lambda m: m["result"]["fields"].update(content={"type": "eval"}), "no type"),
        (lambda m: m["result"]["fields"].pop("content"), "lacks the field 'content'"),
    ],
)
def test_a_manifest_that_does_not_fit_is_explained(change, message, path):
    Parcel(1).save(path)
    rewrite(path, change)
    with pytest.raises(jx.InputError, match=message):
        jx.load(path)
    assert "this" not in sys.modules


def test_a_pickled_array_is_refused(path):
    Parcel(np.zeros(1)).save(path)
    np.save(pickled := io.BytesIO(), np.array([Path()]), allow_pickle=True)
    rewrite(path, lambda _: None, **{"arrays/0.npy": pickled.getvalue()})
    with pytest.raises(jx.InputError, match="allow_pickle"):
        jx.load(path)


def test_fields_that_a_file_predates_take_their_defaults(path):
    def make_older(manifest):
        del manifest["result"]["fields"]["labels"]
        del manifest["result"]["fields"]["content"]["fields"]["right"]

    Parcel(Pair(1, 2), labels=["a"]).save(path)
    rewrite(path, make_older)
    assert (jx.load(path).content, jx.load(path).labels) == (Pair(1, 0), [])


def test_a_migration_reaches_nested_values(path, monkeypatch):
    def rename(node):
        return node | {"class": "Box"} if node.get("class") == "Crate" else node

    Parcel(0).save(path)
    crates = {
        "type": "tuple",
        "items": [{"type": "record", "class": "Crate", "fields": {"size": 2}}],
    }
    rewrite(path, lambda manifest: manifest["result"]["fields"].update(content=crates))
    monkeypatch.setattr(migrations, "STEPS", [*migrations.STEPS, rename])
    assert jx.load(path).content == (Box(2),)


def test_classes_that_share_a_name_are_told_apart_by_their_fields(path, monkeypatch):
    module = types.ModuleType("jaxest._namesakes")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    module.Box = NamedTuple("Box", [("width", int)])
    module.Box.__module__ = module.__name__
    assert_same(round_trip([Box(1), module.Box(2)], path), [Box(1), module.Box(2)])
    module.Box = NamedTuple("Box", [("size", int)])
    module.Box.__module__ = module.__name__
    with pytest.raises(jx.InputError, match="each define a class 'Box'"):
        Parcel(Box(1)).save(path)


def test_a_renamed_class_keeps_its_names_in_files(path, monkeypatch, own_classes):
    @stored_as("Box", volume="size")
    @dataclasses.dataclass
    class Crate:
        volume: int

    Parcel(Box(2)).save(path)
    Crate.__module__ = own_classes.__name__
    with monkeypatch.context() as patch:
        patch.setattr(own_classes, "Box", Crate)
        assert jx.load(path).content == Crate(2)
        Parcel(Crate(3)).save(path)
    assert jx.load(path).content == Box(3)


def test_every_result_class_can_be_found_by_its_name():
    pending = Result.__subclasses__()
    while pending:
        pending += (cls := pending.pop()).__subclasses__()
        if cls.__module__.startswith("jaxest."):
            assert classes.OwnClasses().find(stored_name(cls)) is cls


def test_a_version_1_file_still_loads():
    result = jx.load(Path(__file__).with_name("version-1.jaxest"))
    assert_same(result.content["data"].values["x"], np.array([1, np.nan, 3]))
    assert result.content["frame"]["parameters"][0] == ("a", "b")
    assert result.content["frame"]["count"][0] == 2**60 + 1
    assert result.content["plain"] == (Colour.BLUE, Pair(np.inf, 1j), np.float32(0.1))
