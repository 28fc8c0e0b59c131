"""A file in, a document out. Nothing past this folder knows what format a model came in.

``recognition`` tells the formats apart by their content, and calls the reader of each.
"""
