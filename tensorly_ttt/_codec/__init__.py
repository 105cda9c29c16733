"""A train in few bytes: quantised, entropy-coded cores. It runs on the host, in NumPy.

doc/stream.rst specifies what these modules write. From the bytes upwards:

================ ===============================================================================
`wire`           numbers, strings and bits as bytes
`entropy`        tokens, each with a class, as an ANS stream under tables that adapt
`contexts`       the class of an integer, from the sizes of those decoded before it
`weights`        the encoder's fit of how much each of those counts
`integers`       an array of integers, as tokens and plain bits
`sparsify`       the DCT and the wavelet along the mode of a core
`cores`          a quantised core, and the way back to its values
`corrections`    what brings each entry within ``max_error``
`payload`        a whole coded train, and its decoding
================ ===============================================================================

The rest only makes the encoder's choices, and may change freely: `rates` estimates bits,
`quantiser` rounds a core, `draft` a train, `layouts` picks the folding, and `encoder` meets the
target on the `original`.
"""
