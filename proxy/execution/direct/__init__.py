"""--direct: the proxy itself calls endpoints and reads documents.

A helper query that is a single call never reaches the backend. In any other text, each SERVICE is
pointed at the listener, which makes the backend's calls for it.
"""

from proxy.execution.direct.sources import Sources
from proxy.execution.direct.worker import Direct, check_settings

__all__ = ["Direct", "Sources", "check_settings"]
