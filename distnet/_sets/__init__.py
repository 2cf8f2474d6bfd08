"""The candidate sets K of Walsh indices (the paper's Sections 3.2 and 4.1), counted and walked without being stored.

`index_sets` has the public classes, and `members` the form in which the method uses them. Most are unions of *rules*,
which `distnet._kernels.screening.rules` defines. For such a set:

- `supports` finds the sets of inputs that its members use, and `patterns` the leading digits that one input may have;
- `counting` gives its size;
- `heads` lists it as stems and tips, for the vote;
- `partitions` lists it in the paper's Gray order, or in lexicographic order.
"""
