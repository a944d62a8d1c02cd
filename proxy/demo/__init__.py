"""The demo: sample sources on loopback, and one query run as written and through the proxy."""

from proxy.demo.show import run_demo

__all__ = ["run_demo"]
