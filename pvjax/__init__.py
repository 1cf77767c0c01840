"""Find faults in solar panels from visible and infrared images."""

__version__ = "0.1.0"
