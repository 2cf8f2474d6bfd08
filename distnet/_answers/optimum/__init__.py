"""The best design, also under uncertainty.

A *design* is a value for each *chosen* input. The other inputs may be *varying*, at random. The problem is then one of
robust optimisation: the least mean cost, with constraints on means or on probabilities of failure.

`question.py` checks the problem, and `box.py` maps designs to the unit box. `best_design.py` leads the search. It uses
`solver.py` and `descent.py`, with `robust.py` if inputs vary, and ends with `correction.py`.
"""
