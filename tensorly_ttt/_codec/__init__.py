"""A train in few bytes: quantised, entropy-coded cores. It runs on the host, in NumPy.

doc/stream.rst specifies the two saved formats, and each has a module:

================ ===============================================================================
`archive`        version 1: a train of floats in one .npz
`stream`         version 2: folding, gaps and metadata around a payload, with a checksum
================ ===============================================================================

These modules define the payload, so a change to them is a new format. From the bytes upwards:

================ ===============================================================================
`wire`           numbers, strings and bits as bytes
`entropy`        tokens, each with a class, as an ANS stream under tables that adapt
`contexts`       the class of an integer, from the sizes of those decoded before it
`integers`       an array of integers, as tokens and plain bits
`sparsify`       the DCT and the wavelet along the mode of a core
`cores`          a quantised core, and the way back to its values
`corrections`    what brings each entry within ``max_error``
`payload`        a whole coded train, and its decoding
================ ===============================================================================

The rest only makes the encoder's choices, and may change freely. Start reading at `encoder`.

================ ===============================================================================
`weights`        how much each neighbour counts towards an integer's class
`rates`          the bits and the error of rounding, estimated from histograms
`quantiser`      the maps of one core, and its rounding
`draft`          TT-SVD that rounds each core as it goes
`planning`       the folding, and the step to start from
`original`       the array to be coded, and the error of a decoding
`encoder`        the search for the step that meets a target, and the final check
================ ===============================================================================

Constants that no reasoning fixes are empirical. They trade bytes against time, and no bound
depends on them.
"""
