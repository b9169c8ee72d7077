"""The result folder: snapshots, checkpoints, XDMF, the series and the log."""
