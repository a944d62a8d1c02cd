"""Every setting, and where its value comes from: a flag, else SPARQL_PROXY_*, else TOML."""

from proxy.settings.fields import SettingsError
from proxy.settings.sources import Settings, add_flags, load_settings

__all__ = ["Settings", "SettingsError", "add_flags", "load_settings"]
