"""Figures from elsewhere that the reproduction is compared with."""

TAU = {4: 0, 16: 1}
TABLE_M = (8, 10, 12, 14, 16)

# Tables 1 and 2 of Ye, Wang and Pan: |oracle ∩ K| by (function, inputs, alpha). K^univ holds all N.
INTERSECTIONS = {
    ("f1", 4, 0): (246, 998, 4028, 16169, 64955),
    ("f1", 16, 0): (246, 999, 4031, 16212, 65019),
    ("f2", 4, 0): (242, 991, 3931, 15630, 62340),
    ("f2", 16, 0): (243, 971, 3885, 15455, 62044),
    ("f2", 4, 1): (256, 1024, 4096, 16384, 65536),
    ("f2", 16, 1): (253, 1024, 4096, 16384, 65536),
}
RATES = {("f1", 4): 0.84, ("f1", 16): 0.80, ("f2", 4): 1.33, ("f2", 16): 1.05}

# Evaluations and errors of the paper's benchmark, the tent-transformed lattice: the code at
# github.com/Jiarui-Du/multiple-shift, run in Octave 7.3 with the paper's smoothness and weights and one shift.
TENT_LATTICE = {
    ("f1", 4): ((1285, 2545, 3505, 13273, 29861, 168059), (0.00337, 0.00205, 0.00155, 0.00106, 0.000573, 0.000332)),
    ("f1", 16): ((1285, 2545, 7711, 13273, 69683), (0.00413, 0.00328, 0.00218, 0.00156, 0.000668)),
    ("f2", 4): (
        (2827, 4927, 5599, 13273, 84989, 176257, 704383),
        (0.0047, 0.00325, 0.00238, 0.00124, 0.000519, 0.000279, 6.31e-05),
    ),
    ("f2", 16): ((2827, 4927, 5599, 13273, 39049, 151663), (0.00608, 0.00476, 0.00342, 0.00206, 0.00101, 0.000581)),
}
