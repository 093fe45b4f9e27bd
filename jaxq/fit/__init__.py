"""From data to distributions."""

from jaxq.fit._moments import MomentFit, moments

__all__ = ["MomentFit", "moments"]
