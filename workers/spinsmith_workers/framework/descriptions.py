"""Whether the models that are defined from now on take their fields' descriptions from their source.

Reading it takes a fifth of a second, which a command that serves no schema can save.
"""

wanted = True
