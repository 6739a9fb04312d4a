"""Models of a year's loss."""

from problems._loss import reinstated_layer

MODELS = (reinstated_layer.MODEL,)
