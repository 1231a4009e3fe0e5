"""F and V of a stratified diagram, over arrays, without writing the diagram out.

The diagram written out defines the answer. What cannot be shown to agree with it raises
`MustWriteOut`, as do the refusals that name one stratum's flow.
"""


class MustWriteOut(Exception):
    """The arrays cannot settle this, so the caller works on the diagram written out."""
