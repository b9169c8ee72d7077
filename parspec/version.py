"""The version of parspec."""

VERSION = "0.4.0"
