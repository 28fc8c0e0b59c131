"""The public functions. Each takes pyhf's arguments in pyhf's order, then keyword options.

``data`` is ``workspace.data(model)``, and ``model`` any pyhf model. A
:class:`~pyhf_gvm.Combination` takes the place of both. The shared options are
listed in :class:`~pyhf_gvm.options.Options` and in docs/python.md.
"""
