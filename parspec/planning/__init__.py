"""What a case will cost in memory, flops and messages, and whether it fits."""
