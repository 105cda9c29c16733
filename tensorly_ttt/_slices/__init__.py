"""Ordinary trains, one for each slice of a tubal tensor, held in stacks.

``tt_svd`` is the loop of TT-SVD. It reads its data from ``sources`` and takes its ranks from
``truncation``. ``trains`` has the arithmetic, and ``rounding`` makes a source of a train.
``dense``, ``entries`` and ``interpolation`` read trains back.

The words of this package and those above it, for a tensor of shape ``(I1, ..., IN, T)``:

slice
    One entry of the transformed tube, for all tubes: an ordinary tensor ``(I1, ..., IN)``.
group
    The slices of a transform that share a dtype and a weight. Real data under the DFT has two,
    the real slices and the complex ones; all other cases have one. A stack ``(k, I1, ..., IN)``.
block
    The trains of ``k`` slices of one group that share their ranks: cores ``(k, r, In, r')``.
    A block is a whole group if the slices have a common rank, and otherwise a single slice.
unit
    The blocks whose ranks are chosen together: all of them with a common rank, else one.
    Plans are arrays ``(units, bonds)``.
bond
    The link between two neighbouring cores, whose width is a rank. Bond ``n`` follows core ``n``.
piece
    Part of the data of a block, as a coarse core ``(k, r, Im * ... * In, r')`` over several
    modes. Data in memory is one piece; data reduced on Dask is one for each leading core.
"""
