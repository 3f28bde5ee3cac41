"""The experiments of Yang, Weng and Chen's paper, and a verdict on each of its claims."""

from dcenv.reproduction.running import Reproduction, reproduce

__all__ = ["Reproduction", "reproduce"]
