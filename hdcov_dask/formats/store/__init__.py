"""The package's own Zarr stores. ``docs/formats.md`` describes them."""
