"""`climdown.downscale`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from climdown.api.arguments import Kinds, Source, ensemble_of, number, selection_of, source_of, static_of
from climdown.engine.lazy import Data, apply_lazily
from climdown.steps.downscale.step import DEFAULT_MODEL, Downscale


def downscale(
    ds: Data,
    factor: float | None = None,
    *,
    resolution: float | str | None = None,
    like: Source | None = None,
    crs: str | int | None = None,
    model: str | Path = DEFAULT_MODEL,
    static: Source | Sequence[Source] | None = None,
    source_terrain: Source | None = None,
    true_height: bool = False,
    terrain: bool = True,
    deaccumulate: bool = False,
    kinds: Kinds | None = None,
    members: int | None = None,
    obs_noise: float = 0.0,
    weight_noise: float = 0.0,
    seed: int = 0,
    device: str = "auto",
) -> Data:
    """Make every gridded variable finer in space, keeping each coarse cell's mean.

    Give one of `factor`, `resolution` and `like`. The arguments are those of ``climdown downscale``.

    Parameters
    ----------
    ds : xarray.Dataset or xarray.DataArray
        Fields on a grid of rows and columns, with any other dimensions. They may be backed by dask.
    factor : float, optional
        Split each cell this many times each way. It need not be whole.
    resolution : float or str, optional
        The size of the new cells: ``0.1`` in degrees, or ``"5km"``.
    like : xarray.Dataset, xarray.DataArray, str or Path, optional
        Take the grid of this dataset, file or CDO description, or of a name such as ``"r360x180"``.
    crs : str or int, optional
        With `resolution`, the reference system of a map grid, such as ``"EPSG:2056"``.
    model : str or Path, default "dfno"
        The bundled network, the path of a checkpoint, ``"spline"`` or ``"bicubic"``.
    static : xarray.Dataset, xarray.DataArray, str, Path or a list of those, optional
        The real ground's height and land fraction. The default terrain serves where they do not reach.
    source_terrain : xarray.Dataset, xarray.DataArray, str or Path, optional
        The height or geopotential of the ground in the model that made `ds`. Without it, that is taken from
        `ds` itself, from its surface pressure, or from the real ground, smoothed.
    true_height : bool, default False
        Move each cell from the model's ground to the real one, and conserve that. A Dataset comes back with the
        heights as ``surface_altitude``.
    terrain : bool, default True
        False uses no terrain at all.
    deaccumulate : bool, default False
        Turn running totals into each step's own amount, from the forecast's start.
    kinds : mapping of str to str, optional
        A word of ``--kind`` for each variable that would be mistaken, such as ``{"cloud": "fraction"}``.
    members : int, optional
        Make an ensemble of this size, along ``realization``.
    obs_noise, weight_noise : float, default 0
        Let members differ by noise on the input, in its units, or on the weights, instead of by fine texture.
    seed : int, default 0
        The same seed gives the same members.
    device : str, default "auto"
        Where the network runs: ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        Of the same type as `ds`, and backed by dask: nothing is refined until it is computed.

    Raises
    ------
    climdown.InputError
        If the input or an argument cannot be served.

    Examples
    --------
    >>> era5 = xr.open_dataset("era5.nc")
    >>> fine = climdown.downscale(era5, factor=5)
    >>> valleys = climdown.downscale(era5, like="dem.nc", static="dem.nc", true_height=True)
    """
    step = Downscale(
        None if factor is None else number("factor", factor),
        None if resolution is None else str(resolution),
        None if like is None else source_of("like", like),
        model,
        static_of(static),
        terrain,
        str(device),
        ensemble_of(members, obs_noise, weight_noise, seed),
        source_terrain=None if source_terrain is None else source_of("source_terrain", source_terrain),
        true_height=bool(true_height),
        crs=None if crs is None else str(crs),
        deaccumulate=bool(deaccumulate),
    )
    return apply_lazily(step, ds, selection_of(kinds))
