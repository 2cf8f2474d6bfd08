"""The candidate sets K of Walsh indices, which the `Median` method searches for large coefficients.

"The paper" is Ye, Wang and Pan, "Universal L2-approximation using median digital-net algorithms". Its Sections 3.2
and 4.1 define the sets. They can be too large to store, so they are counted and listed in parts.

`index_sets` has the public classes, and `members` the form in which the method uses them. Most sets are unions of
*rules*. A rule is an inequality that bounds the positions of an index's leading binary ones. For such a set:

- `supports` finds the sets of inputs that its members use, and `patterns` the leading digits that one input may
  have;
- `counting` gives its size;
- `heads` lists it in the form that the screening kernels take;
- `partitions` lists it in the paper's Gray order, or in lexicographic order.
"""
