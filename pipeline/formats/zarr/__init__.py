"""Zarr stores, read and written: v2 and v3, in a folder or a zip.

| Input | Denoised | Copied | To `.zarr` | To `.ome.zarr` |
|---|---|---|---|---|
| An array | The array | | One array | One image |
| OME-Zarr up to 0.5, bioformats2raw, plates | Every image | Labels, tables, OME-XML | The same tree | Ditto |
| An xarray or plain group | Variables that span Y and X | All else | The same tree | The images only |
| Another format | Every series | | One array | One image for each series |

Axes come from OME or CF metadata, or from the dimension names. Failing that, the last two are Y and X, but
a last axis of 3 or 4 is colour, with alpha if it is 4 in uint8. Coordinates, flags, dates, small tables,
and integer variables named like a mask or a class map are not denoised, and a warning names them.

Nodata is `_FillValue`, `missing_value` or `nodata`, or the fill value where xarray wrote v2 or where it is
negative or at least 1e20. Packed integers are denoised as stored, and keep their scale and offset. As in
xarray, `valid_range` makes no pixel invalid, but in a `.zarr` output those within it stay within it.
Georeferencing comes from evenly spaced coordinates and a grid mapping, or from GeoZarr attributes; degrees
east without a CRS are taken as EPSG:4326.

An output is Zarr v3 with OME 0.5, or on request v2 with 0.4. Lower pyramid levels keep their shapes and
are made anew, as means of the denoised pixels. Consolidated metadata is made anew. With `--series`, an
OME-Zarr collection gives that one image, and another group has its other variables copied.

A `.zarr` array has nodata, scale and offset as CF attributes, and CRS and transform as GeoZarr attributes.
An `.ome.zarr` image has pixel size, units, channel names and colours, and its mask as the label `valid`;
its axes are in the order TCZYX, with RGB samples as channels. The attribute `tiledenoise` holds the run
report and the rest of the metadata, which this program reads back.

Refused: a chunk of more than 256 MiB; a missing level, well, series or consolidated member; chunks without
metadata; a chunk that is cut short or corrupt; an unknown codec, or pickle; OME-Zarr after 0.5; labels,
booleans, complex numbers or text alone; several series to one `.zarr` array; more axes than OME-Zarr has. A
chunk that was lost before the run cannot be told from one that was never written, and reads as blank.
"""
