"""The catalogue: a short module for each model. Reach it through `hjb.model` and `hjb.models`."""

import importlib
import pkgutil

from hjb import Model
from problems._control import diffusion_limit

#: Every model of every area, that is, of every folder in this package.
MODELS: tuple[Model, ...] = tuple(
    model
    for area in pkgutil.iter_modules(__path__)
    if area.ispkg
    for model in importlib.import_module(f"{__name__}.{area.name}").MODELS
)

__all__ = ["MODELS", "diffusion_limit"]
