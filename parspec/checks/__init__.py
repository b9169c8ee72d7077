"""What is found out before solving: jumps, narrow features, pulses, memory and cost."""
