"""The interface of a controlled system: its controls, parameters, scales and derivatives."""
