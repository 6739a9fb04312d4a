"""Models of optimal retention."""

from problems._retention import joint_var, profit_target

MODELS = (profit_target.MODEL, joint_var.MODEL)
