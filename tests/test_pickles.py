"""What each release pickled still opens, and gives the numbers that it gave."""

import copy
import io
import pickle
import pickletools
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kronprec as kp
from kronprec._migration.preconditioners import ShiftedAxis
from kronprec._util.storage import FORMAT
from kronprec.preconditioners.square import many_terms
from tests.oracles import tikhonov
from tests.pickles.write import numbers, objects

FOLDER = Path(__file__).parent / "pickles"
STORED = {path.stem: dict(np.load(path)) for path in sorted(FOLDER.glob("format-*.npz"))}
CASES = [(name, key.removesuffix(": pickle")) for name in STORED for key in STORED[name] if key.endswith("pickle")]

#: Format 4 did not store this preconditioner's eigenvectors. Its eigenvalues coincide, so rounding decides them.
TIED = ("format-4", "tied eigenvalues")


def test_every_format_has_its_pickles():
    assert list(STORED) == [f"format-{number}" for number in range(1, FORMAT + 1)]


@pytest.mark.parametrize(("name", "label"), [case for case in CASES if case != TIED])
def test_it_opens_gives_the_same_numbers_and_is_stored_anew(name, label):
    thing = pickle.loads(STORED[name][f"{label}: pickle"].tobytes())
    for each in thing, pickle.loads(pickle.dumps(thing)):
        rounded = label == "single" or label.startswith("posterior")  # The latter's products are solves, to 1e-8.
        assert_allclose(numbers(each), STORED[name][f"{label}: numbers"], rtol=1e-9, atol=1e-6 if rounded else 1e-9)
        assert repr(each)


def test_tied_eigenvalues_are_rebuilt_as_format_4_did_and_change_only_the_factor_of_m(monkeypatch):
    factor = ShiftedAxis.factor
    shifted = []

    def recording(axis, mean_slice):
        shifted.append(axis.size)
        return factor(axis, mean_slice)

    monkeypatch.setattr(ShiftedAxis, "factor", recording)
    name, label = TIED
    restoration = pickle.loads(STORED[name][f"{label}: pickle"].tobytes())
    P = restoration.preconditioner
    assert set(shifted) == set(P.dimsd)

    found = numbers(restoration)
    start = 1 + restoration.image.size  # After the damp and the image come the products with P and Pᴴ.
    products = np.s_[start : start + sum(P.shape)]
    expected = STORED[name][f"{label}: numbers"]
    assert_allclose(np.delete(found, products), np.delete(expected, products), rtol=1e-9, atol=1e-9)
    x = np.cos(np.arange(P.shape[0]))
    assert_allclose(P.matvec(P.rmatvec(x)), P.M @ x, atol=1e-9)

    shifted.clear()
    assert_array_equal(numbers(pickle.loads(pickle.dumps(restoration))), found)
    assert shifted == []


@pytest.mark.parametrize(("name", "label"), [case for case in CASES if case[1].split(",")[0] in ("edge", "circulant")])
def test_a_stored_preconditioner_solves(name, label):
    K, P = (pickle.loads(STORED[name][f"{key}: pickle"].tobytes()) for key in (f"blur,{label.split(',')[1]}", label))
    b = np.cos(np.arange(K.shape[0]))
    expected = tikhonov(K.todense(), b, K.dims, 0.1, P.regularizer)
    assert_allclose(kp.pcgls(K, b, P, rtol=1e-12).x, expected, atol=1e-7)


def test_a_program_need_not_import_kronprec_first():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).damp)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=STORED["format-2"]["solution: pickle"].tobytes(), capture_output=True
    )
    assert done.stdout.strip() == b"0.1"


def stored_objects(thing):
    """Return the kind and the named attributes of each object of ours in its pickle."""
    found = []

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            def unpickle(format, kind, data, attributes):
                found.append((kind, attributes))
                return kp.unpickle(format, kind, data, attributes)

            return unpickle if module == "kronprec" else super().find_class(module, name)

    Recording(io.BytesIO(pickle.dumps(thing))).load()
    assert found
    return found


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_new_pickle_names_nothing_private():
    sources = [path.read_text("utf-8") for path in Path(kp.__file__).parent.rglob("*.py")]
    private = set(re.findall(r"(?m)^class (\w+)", "\n".join(sources))) - {*kp.__all__, *kp.gallery.__all__}
    for label, thing in objects(5):
        expected = numbers(thing)
        texts = [text for _, text, _ in pickletools.genops(pickle.dumps(thing)) if isinstance(text, str)]
        assert [text for text in texts if text.startswith("kronprec.")] == [], label
        for kind, attributes in stored_objects(thing):
            assert kind not in private, label
            assert set(attributes) <= {"name", "clinear", "forceflat"}, label
        assert_allclose(numbers(copy.deepcopy(thing)), expected, rtol=1e-9, atol=1e-12, err_msg=label)


class Labelled(kp.BlurOperator):
    def __init__(self, label):
        super().__init__([1.0, 2.0], 4)
        self.label = label


def test_a_users_subclass_keeps_its_class_and_its_attributes():
    K = pickle.loads(pickle.dumps(Labelled("mine")))
    assert (type(K), K.label) == (Labelled, "mine")
    assert_allclose(K @ np.ones(4), [3, 3, 3, 2])


def opened(name, label, change):
    """Open a sample of format 3 or 4, with a change to the kind and the attributes of each object in it."""

    class Changing(pickle.Unpickler):
        def find_class(self, module, name):
            def unpickle(format, kind, attributes):
                return kp.unpickle(format, *change(kind, attributes))

            return unpickle if module == "kronprec" else super().find_class(module, name)

    return Changing(io.BytesIO(STORED[name][f"{label}: pickle"].tobytes())).load()


@pytest.mark.parametrize("name", ["format-3", "format-4"])
@pytest.mark.parametrize("label", ["blur, zero", "varying"])
def test_a_users_attribute_may_have_a_name_that_format_2_used(name, label):
    K = opened(name, label, lambda kind, attributes: (kind, attributes | {"gain": 2.5, "origin": "telescope"}))
    assert (K.gain, K.origin) == (2.5, "telescope")


class LabelledEdges(kp.EdgePreconditioner):
    pass


def test_a_users_subclass_of_an_old_edge_preconditioner_is_stored_anew():
    def as_subclass(kind, attributes):
        return LabelledEdges if kind == "EdgePreconditioner" else kind, attributes

    P = opened("format-3", "edge, zero", as_subclass)
    P.label = "mine"
    P = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(P))))
    assert (type(P), P.label) == (LabelledEdges, "mine")
    assert_allclose(numbers(P), STORED["format-3"]["edge, zero: numbers"], rtol=1e-9, atol=1e-9)


def test_an_inexact_inverse_of_format_4_is_not_equilibrated(monkeypatch):
    def kernel(size, length):
        return np.exp(-np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / length)

    monkeypatch.setattr(many_terms, "_CORNER", 8)  # As it was when that release gave these numbers.
    units = np.geomspace(1, 1e3, 6)
    terms = [(np.outer(units, units) * kernel(6, length), kernel(5, 9 / length)) for length in (1, 2, 7)]
    M = kp.unpickle(4, "ApproximateInverse", {"dims": (6, 5), "dtype": np.dtype(float), "recipe": (terms, None, "")})
    for each in M, pickle.loads(pickle.dumps(M)):
        assert isinstance(each, kp.ApproximateInverse)
        assert_allclose((each @ np.cos(np.arange(30)))[:3], [1.076326547, 0.442947496, -0.653156683], rtol=1e-6)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="upgrade"):
        kp.unpickle(FORMAT + 1, "BlurOperator", {})


def test_only_a_new_restoration_has_error_bars():
    old, new = (pickle.loads(STORED[f"format-{number}"]["restoration: pickle"].tobytes()) for number in (2, 3))
    assert new.uncertainty().shape == new.image.shape
    with pytest.raises(ValueError, match="deblur again"):
        old.uncertainty()


@pytest.mark.parametrize("boundary", ["zero", "mirror", "unknown"])
def test_an_edge_preconditioner_is_stored_as_what_built_it(boundary):
    K = kp.BlurOperator(kp.gallery.shake(5), (60, 70), boundary)
    P, x = kp.EdgePreconditioner(K, 0.02, regularizer="gradient"), np.cos(np.arange(K.shape[1]))
    P.label = "mine"
    stored = pickle.dumps(P)
    assert len(stored) < 3000
    Q = pickle.loads(stored)
    assert (repr(Q), Q.label, Q.shape) == (repr(P), "mine", P.shape)
    assert_array_equal(Q.M @ x, P.M @ x)


def test_a_result_keeps_its_plan_and_an_old_one_has_none():
    old, new = (pickle.loads(STORED[f"format-{number}"]["solution: pickle"].tobytes()) for number in (3, 4))
    assert (old.plan, old.error) == (None, None)
    assert (type(new.plan), 0 < new.error < 1e-3) == (kp.Plan, True)
