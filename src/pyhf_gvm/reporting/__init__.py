"""One page for a review committee. It takes these steps:

1. ``findings`` calls the public functions, with ε and without. Any of them may fail.
2. ``conclusion`` puts the main result into words, and ``report_tables`` the numbers into tables.
   ``measurement_tables`` has those of a measurement.
3. ``caveats`` explains the warnings, and ``figures`` draws what there is to draw.
4. ``assembly`` fills in ``page.html``, a Jinja template that escapes every name.
"""
