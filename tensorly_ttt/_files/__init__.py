"""The file tools. They load on first use, and nothing of the tensor library imports them.

They are frozen: they get fixes, and no new kinds of file. ``io`` is their public face.

==================== ===========================================================================
`values`             what a file says about its values: their dtype, packing and range
`codec`              a train in few bytes, and the saved formats
`compression`        `compress`, and its result
`saved`              `save` and `load`
`kinds`              one module for each kind of users' file
`reading`, `writing` `read` and `write`, which pick the kind
`atomic`, `signals`  a write that is interrupted leaves the old file
`zarr`               `ZarrCodec`
`cli`                the command line
`old_pickles`        the private names in the pickles of earlier releases
==================== ===========================================================================
"""
