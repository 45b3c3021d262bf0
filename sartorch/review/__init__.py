"""The page in which a user answers the model's questions, and its server.

``subject.Subject`` is all that the rest knows of what is labelled. ``chips`` and ``static/chips.js`` fill it in for a
folder of chips, and ``detections`` and ``static/detections.js`` for the result of a search.
"""
