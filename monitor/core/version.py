"""The version that is stored beside every value."""

__version__ = "0.1.0"
