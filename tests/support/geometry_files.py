"""Geometry files, read as far as their request."""

from scelab.inputs.config import validate
from scelab.inputs.requests import read_request


def requested(work, atoms, **keys):
    """Return the request for a molecule, which is read but not solved."""
    molecule = {"atoms": atoms, "basis": "sto-3g", "method": "hf"} | keys
    return read_request(validate({"molecule": molecule}), work.path)


def stated_state(work, atoms, **keys):
    molecule = requested(work, atoms, **keys).config.molecule
    return molecule.charge, molecule.spin
