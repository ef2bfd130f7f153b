"""What a model is refused or warned for."""
