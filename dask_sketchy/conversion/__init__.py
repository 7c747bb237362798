"""Writing arrays, videos and images as checksummed Zarr, in tiles that suit partial reading."""
