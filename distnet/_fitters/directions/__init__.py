"""Ridge approximation: a fit in a few learned directions, for models whose many inputs all matter a little.

The model is ``y = g(u_1, ..., u_k) + s(x)``. Each *direction* ``u_i`` is a weighted sum of *features*, which are
polynomials of single inputs. The *profile* ``g`` and the *rest* ``s`` are fitted by the sparse search. This is
projection pursuit (Friedman and Stuetzle 1981) with a joint profile, as in Hokanson and Constantine (2018).

With hundreds of inputs, the error comes mostly from noise in the weights. So they are Bayesian, in groups whose prior
variances are learned from the data (MacKay 1992). A group may be one input, a stretch of inputs, or a band of waves
along the inputs' order, which is how the time steps of a load come to share a few smooth weights.

| module | job |
|---|---|
| `features` | the features at the runs, in *banks* of one degree |
| `groups` | the groups of weights, and the score test that offers new ones |
| `model` | the present fit, and its Gauss-Newton step |
| `anchors` | imagined runs that keep the profile from swinging out |
| `searches` | the sparse searches for the profile and the rest |
| `settling` | fitting the profile and the directions in turns |
| `starts` | first guesses of a further direction |
| `growth` | the schedule: more directions and more runs |
| `rest` | the sparse series for what the profile leaves |
| `fitter` | the candidate for the selection |
"""
