"""A file in, a document out. Nothing past this folder knows what format a model came in.

``recognition`` tells the formats apart by their content, and calls the reader of each: ``hs3``,
``histfactory_xml``, ``roofit``, ``datacard``, ``rabbit``, ``tables`` and ``toolkit``. The first
three fill a ``roofit.model``, which ``roofit.translation`` writes as a workspace.
"""
