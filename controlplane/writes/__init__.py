"""An update's way to a switch: the batcher, the planner, the window, and into the ledger."""
