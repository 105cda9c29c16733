"""A train in few bytes: quantised, entropy-coded cores. It runs on the host, in NumPy.

doc/stream.rst specifies the saved formats, which have these modules:

=================== ============================================================================
`archive`           version 1: a train of floats in one .npz
`surrogate_archive` version 4: a surrogate in one .npz
`stream`            versions 2 and 3: folding, gaps and metadata around a payload, with checksums
`target`            the field that records the target of `compress`
`metadata`          the field for the metadata: JSON, and its arrays in binary
`outline`           what a file of any version says of itself, read without decoding it
=================== ============================================================================

These modules define the payload, so a change to them is a new format. From the bytes upwards:

================ ===============================================================================
`wire`           numbers, strings and bits as bytes
`verbatim`       numbers as they are, in a narrow type or a table
`entropy`        tokens, each with a class, as an ANS stream under tables that adapt
`contexts`       the class of an integer, from the sizes of those decoded before it
`integers`       an array of integers, as tokens and plain bits
`sparsify`       the DCT and the wavelet along the mode of a core
`cores`          a quantised core, and the way back to its values
`slice_trains`   the cores of a Fourier tube, whose slices have ranks of their own
`corrections`    what brings each entry within ``max_error``
`payload`        a whole coded train, and its decoding
================ ===============================================================================

The rest only makes the encoder's choices, and may change freely. Start reading at `encoder`.

================ ===============================================================================
`weights`        how much each neighbour counts towards an integer's class
`rates`          the bits and the error of rounding, estimated without coding
`quantiser`      the maps of one core, and its rounding
`unfoldings`     the steps of a TT-SVD that drafts and sketches share
`draft`          TT-SVD that rounds each core as it goes
`planning`       estimates for each folding, and the step to start from
`contest`        the choice among the foldings, which codes the close ones
`slice_draft`    `draft` for a Fourier tube
`slice_planning` `planning` for a Fourier tube, and whether it is worth coding
`original`       the array to be coded, and the error of a decoding
`entry_bound`    how near ``max_error`` makes the train come to each entry
`marks`          a lossless result whose gaps stay among its entries, without masks
`encoder`        the search for the step that meets a target, and the final check
================ ===============================================================================

Constants that no reasoning fixes are empirical. They trade bytes against time, and no bound
depends on them.
"""
