"""Tests of `scelab/chemistry/methods.py`."""

import pytest
from pyscf import dft

import scelab
from scelab.chemistry.methods import resolve_method

pytestmark = pytest.mark.usefixtures("small_rules")


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("b88-lyp", "b88,lyp"),
        ("slater-vwn5", "lda,vwn5"),
        ("B3LYP-5", "b3lyp5"),
        ("m06-2x", "m062x"),
        ("cam-b3lyp", "camb3lyp"),
        ("pbe0-d3(bj)", "pbe0"),
        ("pbe-d4", "pbe"),
        ("upbe", "pbe"),
        ("revpbe", "revpbe"),
        ("rpbe", "rpbe"),
    ],
)
def test_a_functionals_name_means_what_a_chemist_means(name, meant):
    assert str(dft.libxc.parse_xc(resolve_method(name).functional)) == str(
        dft.libxc.parse_xc(meant)
    )


@pytest.mark.parametrize(
    "name", ["hf-pbe", "hf-lyp", "gga_x_lbm", "mgga_x_tb09", "lda_k_tf", "pbe-b3lyp", "__import__"]
)
def test_a_name_that_is_ambiguous_or_has_no_energy_is_refused(name):
    with pytest.raises(scelab.InputError, match=name):
        resolve_method(name)


@pytest.mark.parametrize(
    ("name", "lacking"),
    [("b88", "no correlation"), ("slater", "no correlation"), (",lyp", "no exchange")],
)
def test_half_a_functional_draws_a_warning(name, lacking):
    assert lacking in resolve_method(name).notes[0]


def test_libxc_is_reached_through_pyscfs_own_handle(monkeypatch):
    """On Windows that handle is a wrapper, and opening its file again finds none of libxc."""
    monkeypatch.setattr("ctypes.CDLL", None)
    assert resolve_method("pbe").kind == "dft"
    with pytest.raises(scelab.InputError, match="without an energy"):
        resolve_method("gga_x_lb")
