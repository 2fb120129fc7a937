"""Drawing a quantity that lives on sites, in the way that suits their dimension."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from scelab.model.arrays import Array
from scelab.model.cloud import Cloud
from scelab.model.sites import Lattice

PLANES = ((0, 1), (0, 2), (1, 2))
PIXELS = 120


def canvas(panels: int = 1, rows: int = 1, width: float = 5.6) -> tuple[Figure, Any]:
    size = (width, 4.0) if panels == 1 else (3.3 * panels + 0.9, 3.2 * rows + 0.3)
    figure = Figure(figsize=size, dpi=120, layout="constrained")
    return figure, figure.subplots(rows, panels, squeeze=False).ravel()


def label_plane(axes: Any, plane: tuple[int, int]) -> None:
    axes.set(xlabel=f"{'xyz'[plane[0]]} (bohr)", ylabel=f"{'xyz'[plane[1]]} (bohr)", aspect="equal")


def draw_field(points: Array, values: Array, label: str, centre: Array, logarithmic: bool = False) -> Figure:
    """A curve in 1D, a map in 2D, and in 3D the three slices through `centre`."""
    dimension, lattice = points.shape[1], Lattice.of(points)
    if dimension == 1:
        figure, (axes,) = canvas()
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], values[order], marker="." if len(points) <= 64 else "")
        axes.set(xlabel="x (bohr)", ylabel=label)
        return figure
    planes = PLANES if dimension == 3 else PLANES[:1]
    figure, panels = canvas(len(planes))
    cuts = [_cut(points, lattice, values, plane, centre) for plane in planes]
    shown = np.concatenate([image.ravel() for *_, image in cuts])
    low, high = np.nanmin(shown), np.nanmax(shown)
    norm = (
        LogNorm(max(low, 1e-6 * high), high, clip=True)
        if logarithmic and high > 300 * low >= 0
        else Normalize(low, high)
    )
    for axes, plane, (across, up, level, image) in zip(panels, planes, cuts, strict=True):
        mesh = axes.pcolormesh(across, up, image.T, norm=norm, shading="nearest")
        label_plane(axes, plane)
        if dimension == 3:
            axes.set_title(f"{'xyz'[3 - sum(plane)]} = {round(level, 9) + 0:.3g}", fontsize=10)
    figure.colorbar(mesh, ax=panels, label=label, shrink=0.85)
    return figure


def _cut(
    points: Array, lattice: Lattice, values: Array, plane: tuple[int, int], centre: Array
) -> tuple[Array, Array, float, Array]:
    """A plane of the lattice if there is one, or else a plane of pixels, each with its nearest site's value."""
    normal = 3 - sum(plane)
    if lattice.full:
        image, level = lattice.arrange(values), 0.0
        if points.shape[1] == 3:
            layer = int(np.argmin(np.abs(lattice.axes[normal] - centre[normal])))
            image, level = image.take(layer, axis=normal), lattice.axes[normal][layer]
        return lattice.axes[plane[0]], lattice.axes[plane[1]], level, image
    from scipy.spatial import KDTree

    margin = 0.03 * np.ptp(points, axis=0).max()
    across, up = (np.linspace(points[:, k].min() - margin, points[:, k].max() + margin, PIXELS) for k in plane)
    pixels = np.tile(centre, (PIXELS, PIXELS, 1))
    pixels[:, :, plane[0]], pixels[:, :, plane[1]] = across[:, None], up
    return across, up, centre[normal % len(centre)], values[KDTree(points).query(pixels)[1]]


def density_of(points: Array, occupation: Array, source: Cloud | None) -> tuple[Array, Array, str]:
    """Points, values and a label: the input's own grid if it had one, and per volume wherever a volume is known."""
    label = "electrons per bohr" + ("", "$^2$", "$^3$")[points.shape[1] - 1]
    if source is not None and source.voxel is not None:
        return source.points, source.occupation(round(occupation.sum())) / abs(np.linalg.det(source.voxel)), label
    lattice = Lattice.of(points)
    if lattice.full:
        return points, occupation / lattice.volumes(), label
    if len(points) < 200 and source is None:
        return points, occupation, "electrons per site"
    from scipy.spatial import KDTree

    distances, near = KDTree(points).query(points, min(8, len(points)))
    ball = (np.pi, 4 * np.pi / 3)[points.shape[1] - 2] * distances[:, -1] ** points.shape[1]
    return points, occupation[near[:, :-1]].sum(axis=1) / ball, f"{label} (estimated)"
