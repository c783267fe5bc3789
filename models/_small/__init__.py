"""EM for Gaussian clusters on small complete data, in compiled loops.

On a few hundred rows an update's arithmetic takes microseconds, and its hundred PyTorch calls take a
millisecond. Each function here mirrors one of the PyTorch form, which it names, and which is the one to read.

Numba compiles a function again inside each of its callers, so Python calls the loops one by one. That costs
a few microseconds, and a structure compiles only the loops that it uses. They are plain loops, since array
expressions take several times as long to compile. Only `steps` is imported before first need.

A model is one array (K, 2 + m, d), where m is 1 for variances, d for covariances, and 2d for covariances
followed by common axes. A cluster's first row starts with its weight, and its second is its mean. An E-step's
sums have the same form: the count, then the first and the second moments about the mean.
"""
