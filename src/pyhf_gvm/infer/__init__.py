"""One file for each question that a user asks of the data.

- ``fit``: which values describe the data best?
- ``scan``: how does the likelihood change along one parameter?
- ``interval``: which values do the data allow?
- ``significance``: how significant is an excess?
- ``cls``: is this signal strength excluded?
- ``limit``: how large can the signal be? ``limit_curve`` gives its band plot.
- ``goodness_of_fit``: does the model describe the data?

Each takes a ``Run``, makes its fits through ``fitting``, has ``calibration`` turn the statistic
into a probability, and returns a result. ``exclusion`` holds the fits that ``cls`` and ``limit``
share. ``automatic`` asks a question analytically, and again with toys if that left doubts.
"""
