"""The version of parspec."""

VERSION = "0.3.0"
