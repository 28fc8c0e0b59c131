# The muon's anomalous magnetic moment, as a_mu x 1e9 - 1165900, with the values of Cowan's
# 2026 lecture. The theory prediction has no statistical error.
version: "1.0.0"
name: muon g-2
measurements:
  - {name: experiment, value: 20.61, stat: 0.41}
  - {name: theory, value: 18.10, syst: 0.43, epsilon: 0.3}
