"""What to cite for a result."""

PAPERS = """\
G. Cowan, Statistical models with uncertain error parameters,
  Eur. Phys. J. C 79 (2019) 133.
E. Canonero, A. R. Brazzale, G. Cowan, Higher-order asymptotic corrections and their
  application to the Gamma Variance Model, Eur. Phys. J. C 83 (2023) 1100.
E. Canonero, G. Cowan, Correlated systematic uncertainties and errors-on-errors in
  measurement combinations with an application to the 7-8 TeV ATLAS-CMS top quark mass
  combination, Eur. Phys. J. C 85 (2025) 156.
For workspaces also: L. Heinrich, M. Feickert, G. Stark, K. Cranmer, pyhf: pure-Python
  implementation of HistFactory statistical models, J. Open Source Softw. 6 (2021) 2823."""
