"""What is found out before solving: jumps in space and time, narrow features, memory and cost."""
