"""One switch: its policy's advice, its rules, their eviction and ageing, and the poll."""
