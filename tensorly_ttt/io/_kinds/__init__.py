"""One module for each kind of file, each on top of the library that its field uses.

A reader is ``read(path, request) -> Raw``, and a writer is ``write(path, stored, metadata)``. Both
deal in the values *as stored*: ``_reading`` and ``_writing`` mask, scale and cast for all of them.
A writer takes the keys that its format has a place for out of `metadata`, and saves the `note` of
those that are left, so that nothing is lost between formats.
"""
