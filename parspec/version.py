"""The version of parspec."""

VERSION = "0.1.0"
