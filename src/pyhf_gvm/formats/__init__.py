"""A file in, a document out. Nothing past this folder knows what format a model came in.

``recognition`` tells the formats apart by their content, and calls the reader of each: ``hs3``,
``histfactory_xml``, ``datacard``, ``rabbit``, ``tables`` and ``toolkit``. The first two fill a
``root_model``, which ``root_workspace`` and ``root_gammas`` write as a workspace.
"""
