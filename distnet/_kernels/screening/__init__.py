"""Kernels that walk the candidate set K, and find the members whose median estimate is large.

A candidate is a Walsh index, and each digital net gives an estimate of its coefficient. "The paper" is Ye, Wang and
Pan, "Universal L2-approximation using median digital-net algorithms", and `distnet._median` maps its steps to the
code. This page defines the words that screening uses.

The vote
--------
A candidate's *score* is the median, over R nets, of its absolute estimates. R is odd, so the score reaches a *level*
exactly when more than half of the estimates do. An estimate is one cell of a net's spectrum, up to its sign. So one
bit for each cell, "this cell reaches the level", decides the question for every candidate, and no median is taken.
The candidates that win this vote are the *survivors*.

Words
-----
entry
    One input of a Walsh index, with its nonzero value. Its *weight* is the paper's mu of the value, plus a cost for
    the input (`rules`).
lane
    Four binary digits of the index are set aside. The 16 indices that have no other digits are the lanes.
head
    An index whose four lane digits are zero. Every index is ``head XOR lane`` in exactly one way.
tip, stem
    A head's heaviest entry is its tip, and its other entries are its stem (`distnet._sets.heads`).
strip
    One stem, joined with each of 16 consecutive tips: 16 heads, and so 256 candidates (`strips`).
ballot
    One net's bits, arranged so that one 16-bit word holds its votes on all the lanes of a head (`ballots`).
address
    Where a head's votes lie in a ballot. Like a cell, it is linear over GF(2), so that
    ``address(head) = address(stem) XOR address(tip)``.

Example
-------
Take two inputs of equal cost, and the rule that weighs a value by its number of binary digits. The lane digits are
the lowest two of each input, so the lanes are the indices (0..3, 0..3). The index (13, 6) splits like this::

             input 0   input 1
    index      1101      0110
    lane         01        10
    head       1100      0100
    tip        1100               weight 4
    stem                 0100     weight 3

One word of a ballot holds a net's votes on the 16 indices (12..15, 4..7). Suppose that three nets estimate the
coefficient of (13, 6) as 0.7, -0.1 and -0.6, and that the level is 0.5. Their votes are 1, 0 and 1, so the index
survives. Indeed its score, 0.6, is above the level.

Modules
-------
`rules` tests membership of K. `ballots`, `strips`, `vote` and `survivors` are the four steps of screening, in order.
`medians` then scores the survivors. `gray` lists K in the paper's order, for the table of all estimates.
"""
