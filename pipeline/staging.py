"""The sharded Zarr array that an image is denoised into, whatever the format of the output."""

from typing import Any

import zarr
from zarr.codecs import BloscCodec

from pipeline.grid import chunk_shape, shard_shape
from pipeline.plan import Plan
from pipeline.planes import stored_nodata


def create_staged(path: str, plan: Plan) -> "zarr.Array[Any]":
    nodata = stored_nodata(plan.image.nodata, plan.dtype)
    return zarr.create_array(
        path,
        shape=plan.image.shape,
        dtype=plan.dtype,
        chunks=chunk_shape(plan.image),
        shards=shard_shape(plan.image),
        # On noisy uint16 this is four times as fast as Zarr's default, and smaller.
        compressors=BloscCodec(cname="lz4", clevel=5, shuffle="bitshuffle"),
        fill_value=0 if nodata is None else nodata,
        zarr_format=3,
    )
