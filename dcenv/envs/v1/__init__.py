"""The v1 environments. A change to what they observe, decode or pay needs a new id.

A briefing becomes an `outlook`. From it `observing` makes an observation, and `dispatch` turns an action into
a decision. `batch` does so for many episodes at once, and `decoder` for one day of `compare`.
"""
