"""The universal median digital-net algorithm.

It is that of Ye, Wang and Pan, "Universal L2-approximation using median digital-net algorithms". Each of R random
nets of N = 2^m points estimates the Walsh coefficient of every index in a candidate set K. A candidate's *score* is
the median of its absolute estimates. The N best are kept, with the median of their signed estimates as coefficients.

Where the paper's steps are
---------------------------
`_runner.methods.median` runs them in order. A name without a package is in this one.

=====================================================  =======================================================
in the paper                                           in the code
=====================================================  =======================================================
Algorithm 3.2, its arguments m, R, K and E             `settings.Median`
  step 1(a, b): draw the matrices C and the shifts D   `_kernels.walsh.nets.draw_net`
  step 1(c): make the points                           `_kernels.walsh.nets.points_between`
  step 1(d): evaluate the model                        `_runner.sampling`
  step 1(e): estimate the coefficients                 Algorithm 4.4, below
  step 2: order K by score, and keep H_N               `screening.select`, then `selection.TopTerms.best`
  step 3: the median estimates                         `scored.Scored.of`
  step 3: the approximation A_m(f)                     `assembly.assemble_series`, `_kernels.walsh.walsh_sum`
Algorithm 4.4, step 1: the transform f_digit           `transform.transform`, `_kernels.walsh.fwht`
  step 2: an index's cell l and sign a                 `_kernels.walsh.nets.codes_by_net`
  steps 2 and 3: its estimate (-1)^a f_digit(l)        `transform.estimate`, `_kernels.walsh.nets.look_up`
Remark 3.10: how many nets R                           `_runner.methods.median.MedianMethod`
Section 3.2: the weight mu, and the sets K_u(T)        `_kernels.screening.rules`
Section 4.1: the universal sets                        `_sets.index_sets`
Section 4.3: the Gray order                            `_kernels.screening.gray`, `_sets.partitions`
  its incremental updates                              `_kernels.screening.strips.addresses_of`
=====================================================  =======================================================

Where the code takes a shorter way
----------------------------------
The paper scores all of K, which may be far larger than N. The code finds the same H_N in four stages:

1. *vote*: guess a level that a few more than N scores reach, and mark the cells that reach it (`screening`);
2. *screen*: list the *survivors*, the candidates that most nets vote for. If they are too few, lower the level;
3. *score*: take the medians of the survivors alone (`scoring`);
4. *merge*: sort them, and keep the best (`selection`). Ties go by index, which the paper leaves open.

`_kernels.screening` explains the vote, and defines stems, tips, lanes and ballots with an example. With
``keep_coefficients``, `full_table` estimates every candidate, as the paper does.

Tasks pass their results through scratch *records* in the store. A `Slot` is the address of one record, and `Slots` a
row of such addresses. ``slot.ensure(compute)`` computes a record only if it is missing, so that a run can resume.
"""
