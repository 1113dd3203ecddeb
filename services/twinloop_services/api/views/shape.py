"""The type of every view."""

from typing import Any

View = dict[str, Any]  # a JSON object
