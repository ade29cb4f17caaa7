"""Configs: a YAML file or a preset, with overrides, checked before any work starts."""

from torchswarm.config.layers import load_config, presets, resolve, user_layer
from torchswarm.config.schema import Config

__all__ = ["Config", "load_config", "presets", "resolve", "user_layer"]
