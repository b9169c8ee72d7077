"""Data that change in time: where they jump, how fast they change, and their integrals."""
